#!/usr/bin/env python3
"""Sets paced drives beside an independent model of a disk, and prints a Markdown table.

The other model is a C file for LD_PRELOAD that slows every *.img file while the file named by
SLOW_WHILE exists, leaves the first SLOW_SKIP bytes alone, and multiplies its times by SLOW_TIMES.
Each load is synthetic, and runs through fio and NBD on a new array that holds 2 GiB: once on
paced drives, and once on unpaced ones under that model. Exits 1 if a ratio is off by over 25%.
Needs cc, fio and 4 GiB of /dev/shm.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

TOLERANCE = 0.25
SECONDS = 6
# Streams run on slower drives, so that the processor does not limit them.
STREAM_SCALE = 4
# An image's own tables come first, and cost a paced drive nothing.
TABLE_BYTES = 1 << 20

FILL = "--rw=write --bs=1M --iodepth=8 --end_fsync=1"
READER = "--rw=randread --bs=4k"
READERS = f"{READER} --iodepth=32"
FLUSHER = "--rw=randwrite --bs=4k --fsync=1"


@dataclass(frozen=True)
class Load:
    """A measured fio job, perhaps with another beside it."""

    title: str
    job: str
    beside: str = ""
    is_stream: bool = False


LOADS = {
    "write": Load("Stream write, MiB/s", FILL, is_stream=True),
    "read": Load("Stream read, MiB/s", "--rw=read --bs=1M --iodepth=8", is_stream=True),
    "read-1": Load("128 KiB reads at depth 1, MiB/s", "--rw=read --bs=128k", is_stream=True),
    "readers": Load("Random reads at depth 32, /s", READERS),
    "writers": Load(
        "Random writes at depth 32, /s",
        "--rw=randwrite --bs=4k --iodepth=32 --end_fsync=1 --io_size=256M",
    ),
    "flusher": Load("Write and flush, /s", FLUSHER),
    "flushers": Load("The same from 8 clients, /s", f"{FLUSHER} --numjobs=8"),
    "readers-flusher": Load("32 readers beside a flusher, /s", READERS, FLUSHER),
    "reader-flusher": Load("One reader beside a flusher, /s", READER, FLUSHER),
    "flusher-readers": Load("A flusher beside 32 readers, /s", FLUSHER, READERS),
    "write-readers": Load("50 MiB/s offered beside 32 readers, MiB/s", f"{FILL} --rate=50M", READERS),
}


def run(*command: object) -> str:
    done = subprocess.run(
        [str(word) for word in command],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        check=False,
    )
    if done.returncode:
        sys.exit(f"{command[0]} failed: {done.stderr[-500:]}")
    return done.stdout


def fio(socket: Path, load: Load, seconds: int) -> float:
    """Runs a load, and returns its figure in the unit that its title names."""
    words = ["fio", "--output-format=json", "--ioengine=nbd", f"--uri=nbd+unix:///?socket={socket}"]
    words += ["--size=2G", f"--runtime={seconds}", "--group_reporting", "--name=job"]
    words += load.job.split()
    if load.beside:
        words += ["--name=beside", "--new_group", *load.beside.split()]
    output = run(*words)
    job = json.JSONDecoder().raw_decode(output, output.index("{"))[0]["jobs"][0]
    side = job["read"] if job["read"]["total_ios"] else job["write"]
    return float(side["bw"] / 1024 if load.title.endswith("MiB/s") else side["iops"])


def measure(options: argparse.Namespace, load: Load, peer: Path | None) -> float:
    """The load's figure on paced drives, or on plain ones that the library `peer` slows."""
    scale = STREAM_SCALE if load.is_stream else 1
    if options.scheme != "log":
        shape = f"--size 1G --tracks-per-band {options.drives}"
    elif load.is_stream:
        shape = "--profile hm-smr --size 64G"
    else:
        shape = "--profile hm-smr --size 1G --zone-size 4M --conventional 8"
    if peer is None:
        shape += f" --paced --time-scale {scale}"
    with tempfile.TemporaryDirectory(dir="/dev/shm") as name:
        folder = Path(name)
        members = [folder / f"{index}.img" for index in range(options.drives)]
        socket, slow = folder / "socket", folder / "slow"
        for member in members:
            run(options.shingle, "emu", "create", member, *shape.split())
        run(options.shingle, "array", "create", "--scheme", options.scheme, *members)
        environment = dict(os.environ)
        if peer is not None:
            environment["LD_PRELOAD"], environment["SLOW_WHILE"] = str(peer), str(slow)
            environment["SLOW_SKIP"], environment["SLOW_TIMES"] = str(TABLE_BYTES), str(scale)
        command = [options.shingle, "serve", "--socket", socket, *members]
        with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as server:
            try:
                while not socket.exists() and server.poll() is None:
                    time.sleep(0.05)
                fio(socket, Load("", FILL), 600)
                slow.touch()
                return fio(socket, load, SECONDS)
            finally:
                server.kill()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shingle", type=Path, help="the binary")
    parser.add_argument("model", type=Path, help="the other model's C file")
    parser.add_argument("--scheme", choices=["log", "ft-raid"], default="log")
    parser.add_argument("--drives", type=int, choices=range(4, 17), default=5, metavar="4..16")
    parser.add_argument("--loads", nargs="+", choices=LOADS, default=list(LOADS))
    options = parser.parse_args()
    ratios = []
    with tempfile.TemporaryDirectory() as name:
        peer = Path(name) / "model.so"
        run("cc", "-O2", "-shared", "-fPIC", options.model, "-o", peer, "-lm", "-lpthread")
        print(f"| `{options.scheme}` on {options.drives} drives | paced | other model | ratio |")
        print("|---|--:|--:|--:|")
        for load in (LOADS[key] for key in options.loads):
            ours, theirs = measure(options, load, None), measure(options, load, peer)
            ratios.append(ours / theirs)
            print(f"| {load.title} | {ours:.1f} | {theirs:.1f} | {ratios[-1]:.2f} |", flush=True)
    return int(any(abs(ratio - 1) > TOLERANCE for ratio in ratios))


if __name__ == "__main__":
    sys.exit(main())
