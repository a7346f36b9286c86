#!/usr/bin/env python3
"""Measures the write amplification in docs/results.md and the README, and rewrites it in place.

`--only log` rewrites every figure of the `log` scheme, and the chart. `--only ft-raid` takes about nine
minutes of processor time.
"""

import argparse
import json
import subprocess
import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs/results.md"
README = ROOT / "README.md"
CHART = ROOT / "docs/write-amplification.svg"
OLTP = "oltp.disksim.gz"
CLOUDPHYSICS = "cloudphysics.msr.csv.gz"
IN_PLACE = "smr-raid5+in-place"
SCHEMES = f"smr-raid5,{IN_PLACE},ft-c-f,ft-c-m,ft-raid,ft-pack,raid5"
# What a separate counting model of the same rules gives.
MODEL: dict[str, dict[str, float]] = {
    OLTP: {"smr-raid5": 14.18, IN_PLACE: 3.69, "ft-c-f": 6.76, "ft-c-m": 3.25, "ft-raid": 3.85},
    CLOUDPHYSICS: {
        "smr-raid5": 16.84, IN_PLACE: 12.07, "ft-c-f": 10.51, "ft-c-m": 11.96, "ft-raid": 8.33,
    },
}
FLUSHED_OLTP = f"{OLTP} --copies 10 --flush-every 100"
RANDOM = "--workload uniform --size 2G"
# Each load for `log`, with the most that it should write for each byte.
LOG_LOADS: dict[str, float | None] = {
    "--workload sequential --size 8G": 1.30,
    CLOUDPHYSICS: 1.40,
    f"{CLOUDPHYSICS} --flush-every 100": 1.40,
    f"{OLTP} --copies 10": 2.0,
    FLUSHED_OLTP: 2.0,
    RANDOM: None,
    f"{RANDOM} --flush-every 1": None,
}
# Loads so small that an FT-buffer has one or two bands.
SMALL_LOADS = [OLTP, "--workload zipf"]
# Each paper's mechanisms, with the word that picks their tests in `cargo test --workspace`.
MECHANISMS: dict[str, dict[str, str]] = {
    "ft-raid": {
        "FT-mapping, figure 4": "ft_mapping_is_figure_4",
        "FT-GC, figure 6": "ft_gc_is_figure_6",
        "Shingled-GC, figure 7": "shingled_gc_is_figure_7",
        "FIFO and MOST": "each_policy_evicts",
    },
    "praid5": {
        "rings and piggyback GC, figures 3 to 5": "piggyback_gc_is_figures",
        "destaging the coldest blocks of a group": "coldest_blocks_of_one_group",
        "the baseline destages whole stripes first": "a_whole_stripe_is_destaged_first",
        "rebuilding only what was written, figure 8": "a_rebuild_copies_only",
    },
    "ls-raid": {
        "groups of disks": "s_raid_fills_one_group",
        "incremental parity, read ahead": "a_line_costs_ls_raid",
        "superblocks on disks that are awake": "other_groups_sleep",
        "waking the next group early": "next_group",
    },
    "ha-raid": {
        "DAMS, figure 2": "counts_halve",
        "the sliding window, figure 3": "the_window_slides",
        "each block to a disk of its kind, figure 4": "disk_of_its_kind_at_once",
        "stripes with parity, figure 12": "parity_rotates_over",
    },
}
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
        str(result["band_rewrites"]),
        f"{result['modelled_seconds']:.0f}",
        f"{result['usable_fraction']:.1%}",
        f"{model:.2f} ({bare / model - 1:+.0%})" if model else "-",
    ]


def rewrite(path: Path, name: str, text: str) -> None:
    """Replaces what stands between a file's two marks of that name."""
    start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
    before, _, rest = path.read_text().partition(start)
    _, found, after = rest.partition(end)
    if not found:
        raise SystemExit(f"{path} has lost its {start} marks: put them back")
    path.write_text(f"{before}{start}\n\n{text}\n\n{end}{after}")


def traces(shingle: Shingle) -> str:
    columns = ["write amplification", "of it parity", "GCs", "band rewrites", "modelled seconds", "usable",
               "counting model (ours differs by)"]
    tables = []
    for trace, model in MODEL.items():
        results = shingle.replay(f"{trace} --copies 10 --scheme {SCHEMES}")
        rows = (trace_row(result["scheme"], result, model.get(result["scheme"])) for result in results)
        tables.append(table([f"`{trace}`", *columns], rows))
    return "\n\n".join(tables)


def by_bands(shingle: Shingle, loads: list[str]) -> str:
    def row(load: str) -> list[str]:
        results = shingle.replay(f"{load} --scheme {SCHEMES}")
        ours = next(result for result in results if result["scheme"] == "ft-raid")
        bands = ours["buffer_bytes"] // len(ours["disks"]) // ours["zone_bytes"]
        raid5 = results[-1]["modelled_seconds"]
        cells = (f"{r['write_amplification']:.1f} ({r['modelled_seconds'] / raid5:.2f}×)" for r in results)
        return [f"`{load}`", str(bands), *cells]

    header = ["LOAD", "bands", *(f"`{scheme}`" for scheme in SCHEMES.split(","))]
    return table(header, map(row, loads))


def headline(charted: dict[str, Result], logged: dict[str, Result]) -> str:
    def total(result: Result) -> str:
        return f"{result['write_amplification']:.2f}"

    absorbed = charted["log"]["absorbed_bytes"] / charted["log"]["user_bytes_written"]
    return textwrap.fill(
        "On ten overlaid copies of a public OLTP trace, with a flush every 100 writes, emulated drives "
        f"count {total(charted['log'])} bytes written for each user byte under `log`, which absorbs "
        f"{absorbed:.0%} of the writes in memory between flushes and has far more room to work in. They count "
        f"{total(charted['ft-pack'])} under `ft-pack`, {total(charted['ft-raid'])} under `ft-raid`, and "
        f"{total(charted['smr-raid5'])} under RAID 5 on SMR drives, or {total(charted[IN_PLACE])} if its buffer "
        "updates in place. `log`'s worst case is random 4 KiB writes to a full volume: "
        f"{total(logged[RANDOM])}, or {total(logged[f'{RANDOM} --flush-every 1'])} with a flush after each.",
        width=110,
    )


def log(shingle: Shingle) -> str:
    results = shingle.replay(f"{FLUSHED_OLTP} --scheme {SCHEMES},log", "--chart", str(CHART))
    charted = {result["scheme"]: result for result in results}
    logged = {FLUSHED_OLTP: charted["log"]}
    for load in LOG_LOADS:
        if load not in logged:
            logged[load] = shingle.replay(f"{load} --scheme log")[0]
            # Where `log` absorbs writes, the same command has already made the run with flushes.
            if flushed := logged[load]["with_flushes"]:
                logged.setdefault(f"{load} --flush-every 100", flushed)
    rewrite(README, "headline", headline(charted, logged))

    def row(load: str, target: float | None) -> list[str]:
        result = logged[load]
        total = result["write_amplification"]
        return [
            f"`{load}`",
            f"{total:.2f}",
            f"{target:.2f}, {'met' if total <= target else 'missed'}" if target else "-",
            *(f"{share(result, part):.2f}" for part in PARTS),
            f"{result['absorbed_bytes'] / result['user_bytes_written']:.0%}",
            f"{result['modelled_seconds']:.0f}",
            f"{result['usable_fraction']:.1%}",
        ]

    header = ["LOAD", "write amplification", "target", "data", "parity", "GC", "metadata", "padding",
              "absorbed", "modelled seconds", "usable"]
    return table(header, (row(load, target) for load, target in LOG_LOADS.items()))


def with_mechanisms(name: str, section: str) -> str:
    """Starts a paper's first table with its mechanisms, and leaves out the tables of single loads."""
    before, rule, after = section.strip().partition("| --- | --- | --- | --- |\n")
    rows = (f"| {what} | mechanism | test `{test}` | yes |\n" for what, test in MECHANISMS[name].items())
    return before + rule + "".join(rows) + after.partition("\n\n|")[0]


def paper(name: str) -> Callable[[Shingle], str]:
    return lambda shingle: with_mechanisms(name, shingle.run("reproduce", "--markdown", "--paper", name))


SECTIONS: dict[str, Callable[[Shingle], str]] = {
    "log": log,
    "traces": traces,
    "small": lambda shingle: by_bands(shingle, SMALL_LOADS),
    **{name: paper(name) for name in MECHANISMS},
}


def main(description: str | None, sections: dict[str, Callable[[Shingle], str]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("traces", type=Path, help=f"a folder with {OLTP} and {CLOUDPHYSICS}")
    parser.add_argument("--shingle", type=Path, help="the binary (default: a release build)")
    parser.add_argument("--only", choices=sections, action="append", help="just this section")
    options = parser.parse_args()
    for needed in [options.traces / OLTP, options.traces / CLOUDPHYSICS]:
        if not needed.is_file():
            parser.error(f"{needed} is missing: see the end of docs/results.md")
    if options.shingle is None:
        subprocess.run(["cargo", "build", "--release", "-p", "shingle"], cwd=ROOT, check=True)
    shingle = Shingle(options.shingle or ROOT / "target/release/shingle", options.traces)
    for name in options.only or sections:
        rewrite(PAGE, name, sections[name](shingle))


if __name__ == "__main__":
    main(__doc__, SECTIONS)
