#!/usr/bin/env python3
"""Compares `shingle serve` with qemu-nbd and nbdkit under fio, and prints Markdown tables.

The arrays have five emulated drives, and the other two servers one raw file, all on tmpfs.
The record of unflushed writes is where the server puts it by default.
Every load is synthetic. Servers take turns within each round, and a ratio is the median of the
ratios within rounds, so that a drifting machine affects all alike.
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MIB = 1 << 20
GIB = 1 << 30
DRIVES = 5
CEILINGS = ("qemu-nbd", "nbdkit")
# `emu create` options for each scheme: stock drives in miniature, and the paper's drives.
PROFILES = {
    "log": ["--profile", "hm-smr", "--zone-size", "16M", "--conventional", "4"],
    "ft-raid": ["--profile", "ft"],
}


@dataclass(frozen=True)
class Load:
    title: str
    mode: str
    block: str
    depth: int


# Random writes come last, because they scatter what the reads expect in order.
LOADS = {
    "write": Load("1 MiB sequential write, depth 8", "write", "1M", 8),
    "read": Load("1 MiB sequential read, depth 8", "read", "1M", 8),
    "randread": Load("4 KiB random read, depth 32", "randread", "4k", 32),
    "randwrite": Load("4 KiB random write, depth 32", "randwrite", "4k", 32),
}


@dataclass(frozen=True)
class Sample:
    """One run of fio."""

    bytes_per_second: float
    iops: float
    cpu_seconds_per_gib: float
    latency_ms: dict[str, float]


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen[bytes]
    socket: Path

    def cpu_seconds(self) -> float:
        # The fields after the command's name start at the third; utime and stime are 14 and 15.
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[14 - 3]) + int(fields[15 - 3])) / os.sysconf("SC_CLK_TCK")

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024

    @contextmanager
    def awake(self) -> Iterator[Server]:
        """Freezes the server after its turn, so that it cannot clean on another's time."""
        self.process.send_signal(signal.SIGCONT)
        yield self
        self.process.send_signal(signal.SIGSTOP)

    def fio(self, load: Load, size: int, seconds: float | None, seed: int = 1) -> Sample:
        """Runs `load` over the first `size` bytes: for `seconds`, or else once through."""
        report = self.socket.with_suffix(".json")
        timed = [] if seconds is None else ["--time_based", f"--runtime={seconds * 1000:.0f}ms"]
        cpu_before = self.cpu_seconds()
        run(
            ["fio", "--name=bench", "--ioengine=nbd", f"--uri=nbd+unix:///?socket={self.socket}"]
            + [f"--rw={load.mode}", f"--bs={load.block}", f"--iodepth={load.depth}"]
            + [f"--size={size}", "--norandommap", "--random_generator=tausworthe64"]
            + [f"--randseed={seed}", "--lat_percentiles=1", "--percentile_list=50:99:99.9"]
            + ["--output-format=json", f"--output={report}", *timed]
        )
        cpu = self.cpu_seconds() - cpu_before
        text = report.read_text()
        job = json.loads(text[text.index("{") :])["jobs"][0]
        side = job["read" if "read" in load.mode else "write"]
        latency = {f"p{float(k):g}": v / 1e6 for k, v in side["lat_ns"]["percentile"].items()}
        latency["max"] = side["lat_ns"]["max"] / 1e6
        return Sample(side["bw_bytes"], side["iops"], cpu / (side["io_bytes"] / GIB), latency)


def run(command: Sequence[str | Path]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}{done.stdout}")
    return done.stdout


@contextmanager
def serving(command: Sequence[str | Path], socket: Path) -> Iterator[Server]:
    socket.unlink(missing_ok=True)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            while not socket.exists():
                if process.poll() is not None:
                    sys.exit(f"{command[0]} ended before it served")
                time.sleep(0.02)
            yield Server(process, socket)
        finally:
            process.send_signal(signal.SIGCONT)
            process.terminate()


@contextmanager
def processors_kept_awake() -> Iterator[None]:
    """Spins on each processor at idle priority. A virtual machine can be so slow to wake an idle
    processor that this, and not the server, sets the pace."""
    spin = ["chrt", "--idle", "0", "sh", "-c", "while :; do :; done"]
    spinners = [subprocess.Popen(spin) for _ in range(os.cpu_count() or 1)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def table(title: str, head: Sequence[str], rows: Iterable[Sequence[str]], labels: int) -> None:
    """Prints a table whose first `labels` columns are text and the rest numbers."""
    print(f"\n### {title}\n\n| {' | '.join(head)} |")
    print("|" + "---|" * labels + "--:|" * (len(head) - labels))
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def ratio(ours: Sequence[Sample], theirs: Sequence[Sample]) -> str:
    ratios = (a.bytes_per_second / b.bytes_per_second for a, b in zip(ours, theirs))
    return f"{statistics.median(ratios):.2f}"


def speed(samples: Sequence[Sample]) -> str:
    return f"{statistics.median(s.bytes_per_second for s in samples) / MIB:.0f}"


@dataclass(frozen=True)
class Bench:
    shingle: Path
    folder: Path
    schemes: list[str]
    size: int
    seconds: float
    rounds: int
    warm_up: int

    def create(self, scheme: str, drive_size: int, suffix: str = "", *options: str) -> list[Path]:
        """Makes fresh drives, in place of any earlier ones of the scheme and suffix, and an array."""
        drives = [self.folder / f"{scheme}{suffix}-{index}.img" for index in range(DRIVES)]
        for drive in drives:
            drive.unlink(missing_ok=True)
            run([self.shingle, "emu", "create", drive, f"--size={drive_size}", *PROFILES[scheme]])
        run([self.shingle, "array", "create", "--scheme", scheme, *options, *drives])
        return drives

    def status(self, drives: Sequence[Path]) -> dict[str, int]:
        status = json.loads(run([self.shingle, "array", "status", "--json", *drives]))
        return {key: value for key, value in status.items() if isinstance(value, int)}

    @contextmanager
    def serve(self, drives: Sequence[Path], *options: str) -> Iterator[Server]:
        socket = drives[0].with_suffix(".sock")
        with serving([self.shingle, "serve", "--socket", socket, *options, *drives], socket) as it:
            yield it

    @contextmanager
    def contender(self, name: str) -> Iterator[Server]:
        if name not in CEILINGS:
            scheme, *options = name.split()
            # The volume is about twice the range under load.
            of_create = [option for option in options if option.startswith("--format")]
            drives = self.create(scheme, self.size * 5 // 8, "".join(options), *of_create)
            with self.serve(drives, *(it for it in options if it not in of_create)) as server:
                yield server
            return
        raw, socket = self.folder / f"{name}.img", self.folder / f"{name}.sock"
        with raw.open("wb") as file:
            file.truncate(self.size)
        commands: dict[str, list[str | Path]] = {
            "qemu-nbd": ["qemu-nbd", "--persistent", "--format=raw", "--socket", socket, raw],
            "nbdkit": ["nbdkit", "--foreground", "--unix", socket, "file", raw],
        }
        with serving(commands[name], socket) as server:
            yield server

    def measure(self, servers: dict[str, Server], load: Load) -> dict[str, list[Sample]]:
        names = list(servers)
        samples: dict[str, list[Sample]] = {name: [] for name in names}
        for turn in range(self.rounds):
            first = turn % len(names)
            for name in names[first:] + names[:first]:
                with servers[name].awake() as server:
                    samples[name].append(server.fio(load, self.size, self.seconds, turn))
        return samples

    @contextmanager
    def warmed_up(self, names: Sequence[str]) -> Iterator[dict[str, Server]]:
        with ExitStack() as stack:
            servers = {name: stack.enter_context(self.contender(name)) for name in names}
            for server in servers.values():
                with server.awake():
                    # It takes three passes for tmpfs to have given pages to all of a log's zones.
                    for _ in range(self.warm_up):
                        server.fio(LOADS["write"], self.size, None)
            yield servers

    def formats(self) -> None:
        """Shows what the checksums of format 4 cost."""
        rows = []
        with self.warmed_up(["log --format=4", "log --format=3"]) as servers:
            for load in LOADS.values():
                new, old = self.measure(servers, load).values()
                cpu = (a.cpu_seconds_per_gib / b.cpu_seconds_per_gib for a, b in zip(new, old))
                rows.append([load.title, ratio(new, old), f"{statistics.median(cpu):.2f}"])
        table("Format 4 against format 3", ["load", "× MiB/s", "× CPU time"], rows, labels=1)

    def compare(self, loads: Sequence[Load]) -> None:
        names = [*CEILINGS, *self.schemes]
        if "log" in names:
            names.insert(names.index("log") + 1, "log --no-record")
        rows = []
        with self.warmed_up(names) as servers:
            for load in loads:
                samples = self.measure(servers, load)
                for name, own in samples.items():
                    p99 = statistics.median(s.latency_ms["p99"] for s in own)
                    cpu = statistics.median(s.cpu_seconds_per_gib for s in own)
                    ratios = [ratio(own, samples[ceiling]) for ceiling in CEILINGS]
                    rows.append([load.title, name, speed(own), *ratios, f"{p99:.2f}", f"{cpu:.2f}"])
            peaks = [[name, f"{server.peak_mib():.0f}"] for name, server in servers.items()]
        head = ["load", "server", "MiB/s", "× qemu-nbd", "× nbdkit", "p99 ms", "CPU s/GiB"]
        table("Throughput", head, rows, labels=2)
        table("Peak resident memory", ["server", "MiB"], peaks, labels=1)

    def degraded(self) -> None:
        rows = []
        for scheme in self.schemes:
            drives = self.create(scheme, self.size * 5 // 8)
            with self.serve(drives) as server:
                server.fio(LOADS["write"], self.size, None)
            healthy: list[Sample] = []
            missing: list[Sample] = []
            for turn in range(self.rounds):
                rest = [drive for drive in drives if drive != drives[turn % DRIVES]]
                for present, samples in ((drives, healthy), (rest, missing)):
                    with self.serve(present, "--read-only") as server:
                        samples.append(server.fio(LOADS["read"], self.size, self.seconds))
            rows.append([scheme, speed(healthy), speed(missing), ratio(missing, healthy)])
        head = ["scheme", "healthy MiB/s", "degraded MiB/s", "ratio"]
        table("Sequential read with a drive missing", head, rows, labels=1)

    def steady(self) -> None:
        """Overwrites a full `log` volume at random, so that every write has to clean."""
        drives = self.create("log", self.size * 5 // 8)
        capacity = self.status(drives)["capacity_bytes"] // MIB * MIB
        rows = []
        with self.serve(drives) as server:
            server.fio(LOADS["write"], capacity, None)
            server.fio(LOADS["randwrite"], capacity, self.seconds * self.rounds * 2)
            for seed, load in enumerate((LOADS["randwrite"], LOADS["write"]), start=2):
                before = self.status(drives)
                sample = server.fio(load, capacity, self.seconds * self.rounds, seed)
                after = self.status(drives)
                media, user = (
                    after[key] - before[key] for key in ("member_bytes_written", "user_bytes_written")
                )
                figures = [speed([sample]), f"{sample.iops:.0f}", f"{media / user:.2f}"]
                rows.append([load.title, *figures, *(f"{ms:.2f}" for ms in sample.latency_ms.values())])
        head = ["load", "MiB/s", "IOPS", "write amplification"]
        head += [f"{name} ms" for name in sample.latency_ms]
        table(f"`log` on a full volume of {capacity // MIB} MiB, while cleaning", head, rows, labels=1)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [*LOADS, "formats", "degraded", "steady"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    parser.add_argument("--schemes", nargs="+", choices=list(PROFILES), default=list(PROFILES))
    parser.add_argument("--seconds", type=float, default=2, help="length of a run (default: 2)")
    parser.add_argument("--rounds", type=int, default=5, help="runs of each server (default: 5)")
    parser.add_argument("--warm-up", type=int, default=3, help="unmeasured passes (default: 3)")
    parser.add_argument("--mib", type=int, default=1024, help="range under load (default: 1024)")
    parser.add_argument("--tmpfs", type=Path, default=Path("/dev/shm"), help="default: /dev/shm")
    parser.add_argument("--shingle", type=Path, help="the binary (default: a fresh release build)")
    parser.add_argument("--let-idle", action="store_true", help="do not keep processors awake")
    arguments = parser.parse_args()
    if arguments.seconds <= 0 or min(arguments.rounds, arguments.warm_up) < 1 or arguments.mib < 512:
        parser.error("give more than 0 seconds, at least 1 round and 1 warm-up pass, and at least 512 MiB")
    for tool, package in (("fio", "fio"), ("qemu-nbd", "qemu-utils"), ("nbdkit", "nbdkit")):
        if shutil.which(tool) is None:
            parser.error(f"{tool} is missing: install the package {package}")
    needed = arguments.mib * MIB * 12
    if not arguments.tmpfs.is_dir() or shutil.disk_usage(arguments.tmpfs).free < needed:
        parser.error(f"{arguments.tmpfs} needs {needed // MIB} MiB free: lower --mib or set --tmpfs")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if arguments.shingle is None:
        run(["cargo", "build", "--release", "--manifest-path", ROOT / "cli/Cargo.toml"])
    shingle = (arguments.shingle or ROOT / "target/release/shingle").resolve()
    cpu = Path("/proc/cpuinfo").read_text().partition("model name")[2].split("\n")[0].strip("\t: ")
    tools = (run([tool, "--version"]).split("\n")[0].split(" (")[0] for tool in ("fio", *CEILINGS))
    print(f"{os.cpu_count()} × {cpu}, Linux {platform.release()}; {', '.join(tools)}.")
    print(f"Medians of {arguments.rounds} runs of {arguments.seconds:g} s over {arguments.mib} MiB.")
    scratch = tempfile.TemporaryDirectory(dir=arguments.tmpfs, prefix="shingle-bench-")
    with scratch as folder, nullcontext() if arguments.let_idle else processors_kept_awake():
        size = arguments.mib * MIB
        runs = (arguments.seconds, arguments.rounds, arguments.warm_up)
        bench = Bench(shingle, Path(folder), arguments.schemes, size, *runs)
        if loads := [load for name, load in LOADS.items() if name in arguments.only]:
            bench.compare(loads)
        if "formats" in arguments.only:
            bench.formats()
        if "degraded" in arguments.only:
            bench.degraded()
        if "steady" in arguments.only and "log" in arguments.schemes:
            bench.steady()


if __name__ == "__main__":
    try:
        main()
    except (KeyboardInterrupt, BrokenPipeError):
        sys.exit(1)
