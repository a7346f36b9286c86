#!/usr/bin/env python3
"""Measures the tables and the chart of docs/results.md again, and rewrites them in place."""

import argparse
import json
import subprocess
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs/results.md"
CHART = ROOT / "docs/write-amplification.svg"
OLTP = "oltp.disksim.gz"
CLOUDPHYSICS = "cloudphysics.msr.csv.gz"
SCHEMES = "smr-raid5,ft-c-f,ft-c-m,ft-raid,raid5,log"
IN_PLACE = "smr-raid5 --fifo-in-place"
# What a separate counting model of the same rules gives.
MODEL: dict[str, dict[str, float]] = {
    OLTP: {"smr-raid5": 14.18, IN_PLACE: 3.69, "ft-c-f": 6.76, "ft-c-m": 3.25, "ft-raid": 3.85},
    CLOUDPHYSICS: {
        "smr-raid5": 16.84, IN_PLACE: 12.07, "ft-c-f": 10.51, "ft-c-m": 11.96, "ft-raid": 8.33,
    },
}
# Each load for `log`, with the most that it should write for each byte.
LOG_LOADS: list[tuple[str, float | None]] = [
    ("--workload sequential --size 8G", 1.30),
    (CLOUDPHYSICS, 1.40),
    (f"{OLTP} --copies 10", 2.0),
    (f"{OLTP} --copies 10 --flush-every 100", None),
    ("--workload uniform --size 2G", None),
    ("--workload uniform --size 2G --flush-every 1", None),
]
PARTS = ["data", "parity", "gc", "metadata", "padding"]

Result = dict[str, Any]


class Shingle:
    """Runs the command in the folder of traces."""

    def __init__(self, binary: Path, traces: Path) -> None:
        self.binary = binary.resolve()
        self.traces = traces

    def run(self, *words: str) -> str:
        command = [str(self.binary), *words]
        return subprocess.check_output(command, cwd=self.traces, text=True)

    def replay(self, flags: str, *more: str) -> list[Result]:
        return list(json.loads(self.run("replay", "--json", *flags.split(), *more))["results"])


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    rule = ["---"] + ["--:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


def share(result: Result, part: str) -> float:
    return float(result[f"{part}_bytes_written"] / result["user_bytes_written"])


def trace_row(name: str, result: Result, model: float | None) -> list[str]:
    bare = result["write_amplification"] - share(result, "metadata")
    return [
        f"`{name}`",
        f"{result['write_amplification']:.2f}",
        f"{share(result, 'parity'):.2f}",
        str(result["gc_count"]),
        f"{result['modelled_seconds']:.0f}",
        f"{result['usable_fraction']:.1%}",
        f"{model:.2f} ({bare / model - 1:+.0%})" if model else "-",
    ]


def traces(shingle: Shingle) -> str:
    columns = ["write amplification", "of it parity", "GCs", "modelled seconds", "usable",
               "counting model (ours differs by)"]
    tables = []
    for trace, model in MODEL.items():
        chart = ["--chart", str(CHART)] if trace == OLTP else []
        results = shingle.replay(f"{trace} --copies 10 --scheme {SCHEMES}", *chart)
        named = [(result["scheme"], result) for result in results]
        named.insert(1, (IN_PLACE, shingle.replay(f"{trace} --copies 10 --scheme {IN_PLACE}")[0]))
        rows = (trace_row(name, result, model.get(name)) for name, result in named)
        tables.append(table([f"`{trace}`", *columns], rows))
    return "\n\n".join(tables)


def log(shingle: Shingle) -> str:
    def row(load: str, target: float | None) -> list[str]:
        result = shingle.replay(f"{load} --scheme log")[0]
        total = result["write_amplification"]
        goal = f"{target:.2f}, {'met' if total <= target else 'missed'}" if target else "-"
        return [f"`{load}`", f"{total:.2f}", goal, *(f"{share(result, p):.2f}" for p in PARTS)]

    header = ["LOAD", "write amplification", "target", "data", "parity", "GC", "metadata", "padding"]
    return table(header, (row(load, target) for load, target in LOG_LOADS))


def papers(shingle: Shingle) -> str:
    return shingle.run("reproduce", "--markdown").strip()


SECTIONS: dict[str, Callable[[Shingle], str]] = {"traces": traces, "log": log, "papers": papers}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", type=Path, help=f"a folder with {OLTP} and {CLOUDPHYSICS}")
    parser.add_argument("--shingle", type=Path, help="the binary (default: a release build)")
    parser.add_argument("--only", choices=SECTIONS, action="append", help="just this section")
    options = parser.parse_args()
    for needed in [options.traces / OLTP, options.traces / CLOUDPHYSICS]:
        if not needed.is_file():
            parser.error(f"{needed} is missing: see the end of docs/results.md")
    if options.shingle is None:
        subprocess.run(["cargo", "build", "--release", "-p", "shingle"], cwd=ROOT, check=True)
    shingle = Shingle(options.shingle or ROOT / "target/release/shingle", options.traces)
    for name in options.only or SECTIONS:
        start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
        measured = SECTIONS[name](shingle)
        before, _, rest = PAGE.read_text().partition(start)
        _, found, after = rest.partition(end)
        if not found:
            parser.error(f"{PAGE} has lost its {start} marks: put them back")
        PAGE.write_text(f"{before}{start}\n\n{measured}\n\n{end}{after}")


if __name__ == "__main__":
    main()
