#!/usr/bin/env python3
"""Replays synthetic loads on `log` at real size, in modelled time, and sets each figure beside its target.

A load is a trace that sets the volume up and a trace that is measured. Its figure is the difference
between a replay of both and a replay of the first alone. One read at 7.7 TiB sizes the volume, so
that it has zones of 256 MiB. Exits 1 if a target is missed. `full` takes 5 GB of memory.
"""

from __future__ import annotations

import argparse
import json
import random
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
BLOCK = 4 * KIB
SPAN = 7900 * GIB
WIDTHS = ((3, 1), (4, 1), (5, 1), (6, 1), (7, 2), (8, 1), (8, 2), (12, 1), (24, 2), (32, 2))
FLUSH = "/v sync 0 0\n"
# Stands for an idle hour among the requests.
PAUSE = "pause"
HOUR_MICROSECONDS = 3_600_000_000
LONGEST_WAIT_MS = 250


@dataclass(frozen=True)
class Figure:
    title: str
    value: float
    target: float | None
    is_ceiling: bool = False

    def is_met(self) -> bool:
        if self.target is None:
            return True
        return self.value <= self.target if self.is_ceiling else self.value >= self.target

    def row(self) -> str:
        value = f"{self.value:.{0 if self.value >= 20 else 2}f}"
        target = "" if self.target is None else f"{'at most ' if self.is_ceiling else ''}{self.target:g}"
        return f"| {self.title} | {value} | {target}{'' if self.is_met() else ', missed'} |"


@dataclass(frozen=True)
class Cost:
    """What the measured trace has added."""

    seconds: float
    drive_reads: int
    client_bytes: int

    def rate(self) -> float:
        return self.client_bytes / self.seconds / 1e6


def request(operation: str, offset: int, size: int) -> str:
    return f"/v {operation} {offset} {size}\n"


def in_order(operation: str, total: int, size: int) -> list[str]:
    return [request(operation, offset, size) for offset in range(0, total, size)]


def scattered(count: int, span: int, size: int = BLOCK) -> list[int]:
    generator = random.Random(1)
    return [generator.randrange(span // size) * size for _ in range(count)]


def fio_log(lines: list[str]) -> str:
    """The log has times only if there are pauses. Its other requests then come a microsecond apart."""
    if PAUSE not in lines:
        return "fio version 2 iolog\n/v add\n" + "".join(lines)
    times = accumulate(HOUR_MICROSECONDS if line == PAUSE else 1 for line in lines)
    timed = (f"{time} {line}" for time, line in zip(times, lines, strict=True) if line != PAUSE)
    return "fio version 3 iolog\n0 /v add\n" + "".join(timed)


@dataclass(frozen=True)
class Bench:
    shingle: Path

    def replay(self, lines: list[str], options: str = "", span: int = SPAN) -> Any:
        return self.run(f"- --format fio {options}", fio_log([request("read", span - BLOCK, BLOCK), *lines]))

    def run(self, options: str, trace: str = "") -> Any:
        command = [str(self.shingle), *f"replay --scheme log --json {options}".split()]
        done = subprocess.run(command, input=trace, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(f"the replay failed: {done.stderr[-500:]}")
        return json.loads(done.stdout)["results"][0]

    def cost(self, setup: list[str], measured: list[str], options: str = "") -> Cost:
        before, after = (self.replay([*setup, FLUSH, *more], options) for more in ([], measured))

        def added(count: Callable[[Any], Any]) -> Any:
            return count(after) - count(before)

        return Cost(
            added(lambda run: run["modelled_seconds"]),
            added(lambda run: sum(disk["reads"] for disk in run["disks"])),
            added(lambda run: run["user_bytes_read"] + run["user_bytes_written"]),
        )

    def read_rate(self, setup: list[str], total: int, options: str, size: int = MIB, depth: int = 8) -> float:
        return self.cost(setup, in_order("read", total, size), f"--empty --queue-depth {depth} {options}").rate()

    def width(self) -> Iterator[Figure]:
        for drives, parity in WIDTHS:
            rate = self.read_rate(in_order("write", 2 * GIB, MIB), 2 * GIB, f"--disks {drives} --parity {parity}")
            title = f"read a file, {drives} drives, {parity} of them parity, MB/s"
            yield Figure(title, rate, min(drives - parity, 10) * 200)

    def depth(self) -> Iterator[Figure]:
        for drives in (5, 12):
            for size, depth in ((128 * KIB, 1), (128 * KIB, 2), (MIB, 1), (MIB, 2)):
                rate = self.read_rate(in_order("write", 2 * GIB, MIB), 2 * GIB, f"--disks {drives}", size, depth)
                title = f"read it in {size // KIB} KiB at depth {depth}, {drives} drives, MB/s"
                yield Figure(title, rate, (drives - 1) * 180)

    def streams(self) -> Iterator[Figure]:
        for drives, size in ((5, MIB), (5, 64 * KIB), (12, MIB)):
            offsets = range(0, 512 * MIB, size)
            writes = [request("write", file * 100 * GIB + offset, size) for offset in offsets for file in range(4)]
            title = f"read one of 4 files written at once in {size // KIB} KiB, {drives} drives, MB/s"
            yield Figure(title, self.read_rate(writes, 512 * MIB, f"--disks {drives}"), (drives - 1) * 125)

    def aged(self) -> Iterator[Figure]:
        """Each overwrite lies among other writes, 2 MiB of them at 1%, as it would over months."""
        read = in_order("read", GIB, MIB)
        for percent in (1, 10):
            setup = in_order("write", GIB, MIB)
            for count, at in enumerate(scattered(GIB // BLOCK * percent // 100, GIB)):
                elsewhere = 200 * GIB + count * 7919 % 10_000 * 4 * MIB
                setup += [request("write", at, BLOCK), request("write", elsewhere, 512 // percent * BLOCK)]
            title = f"a file after overwrites of {percent}% of its blocks, MB/s"
            # Without a request after it, a pause at the end of the set-up would count as measured.
            rest = [PAUSE, request("read", SPAN - BLOCK, BLOCK)]
            yield Figure(f"first read of {title}", self.cost([*setup, *rest], read, "--empty --pace").rate(), None)
            second = self.cost([*setup, PAUSE, *read, *rest], read, "--empty --pace")
            yield Figure("the second, after an idle hour", second.rate(), 800)

    def cold(self) -> Iterator[Figure]:
        """Later writes push the file's checksums out of memory."""
        file, later = in_order("write", 2 * GIB, MIB), [request("write", (100_000 + at) * MIB, MIB) for at in range(24_000)]
        reads = [request("read", at, BLOCK) for at in scattered(400, 2 * GIB)]
        warm, cold = (self.cost(file + more, reads, "--empty --queue-depth 32").seconds for more in ([], later))
        yield Figure("cold random reads at depth 32, /s", len(reads) / cold, None)
        yield Figure("the same against reads whose checksums are in memory", warm / cold, 0.9)

    def skewed(self) -> Iterator[Figure]:
        load = "--size 2G --flush-every 100000 --seed 1 --workload"
        zipf = self.run(f"{load} zipf --skew 0.99 --requests 2000000")
        cleaned = zipf["gc_bytes_written"] / zipf["user_bytes_written"]
        yield Figure("Zipf 0.99 on a full volume of 2 GiB: blocks cleaned for each written", cleaned, 1.5, True)
        yield Figure("its write amplification", zipf["write_amplification"], 3.3, True)
        yield Figure("that of uniform writes", self.run(f"{load} uniform")["write_amplification"], 7.4, True)

    def fsync(self) -> Iterator[Figure]:
        lines = [line for write in in_order("write", 2000 * BLOCK, BLOCK) for line in (write, FLUSH)]
        for drives, parity in ((5, 1), (24, 2)):
            cost = self.cost([], lines, f"--disks {drives} --parity {parity}")
            yield Figure(f"write 4 KiB and flush, {drives} drives, ms", cost.seconds / 2, 10, True)

    def miss(self) -> Iterator[Figure]:
        offsets = scattered(100_000, SPAN)
        writes = [request("write", at, BLOCK) for at in offsets]
        slowest = self.replay(writes)["latency_ms"]["max"]
        yield Figure("slowest of 100,000 scattered writes, ms", slowest, LONGEST_WAIT_MS, True)
        oldest = random.Random(2).sample(offsets[:20_000], 20_000)
        cost = self.cost(writes, [request("read", at, BLOCK) for at in oldest[:5000]])
        yield Figure("read one of the oldest of them, commands", cost.drive_reads / 5000, 1.1, True)
        cost = self.cost(writes, [request("write", at, BLOCK) for at in oldest])
        yield Figure("overwrite one of them, ms", cost.seconds / 20, 0.5, True)

    def trim(self) -> Iterator[Figure]:
        cost = self.cost([], in_order("trim", 256 * GIB, GIB))
        yield Figure("trim written space, s for each TiB", cost.seconds * 4, 0.5, True)

    def full(self) -> Iterator[Figure]:
        span, total = 512 * GIB, 140 * GIB
        writes = [request("write", at, MIB) for at in scattered(total // MIB, span, MIB)]
        run = self.replay(writes, "--queue-depth 8", span)
        ends = [window["seconds"] for window in run["timeline"]]
        rate = total / len(ends) * 5 / (ends[-1] - ends[-6]) / 1e6
        yield Figure("random 1 MiB writes on a full volume, MB/s", rate, 70)
        yield Figure("the slowest of them, ms", run["latency_ms"]["max"], LONGEST_WAIT_MS, True)


LOADS: dict[str, Callable[[Bench], Iterator[Figure]]] = {
    load.__name__: load
    for load in (
        Bench.width, Bench.depth, Bench.streams, Bench.aged, Bench.cold,
        Bench.fsync, Bench.miss, Bench.trim, Bench.skewed, Bench.full,
    )
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=LOADS, default=list(LOADS), help="loads to run")
    parser.add_argument("--shingle", type=Path, help="the binary (default: a fresh release build)")
    options = parser.parse_args()
    if options.shingle is None:
        subprocess.run(["cargo", "build", "--release", "--manifest-path", ROOT / "cli/Cargo.toml"], check=True)
    bench, missed = Bench((options.shingle or ROOT / "target/release/shingle").resolve()), False
    print("| load | modelled | target |\n|---|--:|--:|")
    for name in options.only:
        for figure in LOADS[name](bench):
            print(figure.row(), flush=True)
            missed |= not figure.is_met()
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
