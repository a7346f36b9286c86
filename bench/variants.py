#!/usr/bin/env python3
"""Runs the experiments of docs/results.md that change one thing at a time, and rewrites their tables.

They find what modelled time is spent on, what PRaid5 needs, and what HA-RAID does on public traces.
"""

from tempfile import NamedTemporaryFile

from results import CLOUDPHYSICS, OLTP, ROOT, Result, Shingle, main, table

# Only transfers take time on it.
NO_SEEKS = "rpm = 0\nlatency_us = 0\ntransfer_mb_per_s = 255\n"
# The default disk's mean seek, for any distance.
EVEN_SEEKS = "average_seek_ms = 7.7\nshortest_seek_ms = 7.7\n"
WEB = "--workload msr --like web_0 --requests 100000 --copies 10"
MDS = "--workload msr --like mds_0 --requests 200000 --scheme praid5,raid5 --cache-ssd --cache-size 2M --chunk 512K"
RINGS = ["", "--spare 50%", "--empty"]
SSDS = "--disks 8 --ssd --parity 0 --spare 90%"
OFF = "--hot-threshold 1000000000 --decay-interval 2000000 --window-period 1000000000"


def disk(paper: str) -> list[str]:
    return ["--disk", str(ROOT / f"replay/disks/{paper}.toml")]


def seeks(shingle: Shingle) -> str:
    schemes = ["smr-raid5", "ft-raid", "raid5"]

    def row(title: str, *flags: str) -> list[str]:
        results = shingle.replay(f"{OLTP} --scheme {','.join(schemes)}", *flags)
        return [title, *(f"{result['modelled_seconds']:.0f}" for result in results)]

    def row_on(title: str, description: str) -> list[str]:
        with NamedTemporaryFile("w", suffix=".toml") as file:
            file.write(description)
            file.flush()
            return row(title, "--disk", file.name)

    rows = [
        row("The default disk"),
        row_on("The same, with every seek as long as its mean", EVEN_SEEKS),
        row_on("The same, with no seeks and no rotation", NO_SEEKS),
        row("The paper's disk", *disk("ft-raid")),
        row("`--queue-depth 32`", "--queue-depth", "32"),
        row("`--host-cache 8G`", "--host-cache", "8G"),
    ]
    return table(["modelled seconds", *(f"`{scheme}`" for scheme in schemes)], rows)


def fifo(shingle: Shingle) -> str:
    schemes = ["ft-c-f", "ft-c-f+in-place", "ft-c-m"]

    def row(cache: str) -> list[str]:
        results = shingle.replay(f"{WEB} --scheme {','.join(schemes)} --host-cache {cache}", *disk("ft-raid"))
        return [cache, *(f"{r['modelled_seconds']:.0f} ({r['band_rewrites']})" for r in results)]

    return table(["`--host-cache`", *(f"`{scheme}`" for scheme in schemes)], map(row, ("256M", "0")))


def rings(shingle: Shingle) -> str:
    def row(flags: str) -> list[str]:
        results = shingle.replay(f"{MDS} {flags}", *disk("praid5"))
        rates = [r["user_bytes_written"] / 1e6 / r["modelled_seconds"] for r in results]
        # The last two drives are the cache's.
        written = [sum(drive["bytes_written"] for drive in r["disks"][:-2]) // 10**6 for r in results]
        return [f"`{flags}`" if flags else "none", *(f"{rate:.2f}" for rate in rates), *map(str, written)]

    header = ["FLAGS", "`praid5`, MB/s", "`raid5`, MB/s", "`praid5`, MB written", "`raid5`, MB written"]
    return table(header, map(row, RINGS))


def balance(shingle: Shingle) -> str:
    def row(trace: str, title: str, flags: str) -> list[str]:
        runs: list[Result] = [
            shingle.replay(f"{trace} {flags} --queue-depth {depth}", *disk("ha-raid"))[0] for depth in (1, 32)
        ]
        runs.append(shingle.replay(f"{trace} {flags} --queue-depth 32")[0])
        written = [drive["bytes_written"] for drive in runs[0]["disks"]]
        return [
            f"`{trace}`, {title}",
            *(f"{run['latency_ms']['mean']:.3f}" for run in runs),
            f"{min(written) / sum(written):.1%} to {max(written) / sum(written):.1%}",
            f"{runs[0]['absorbed_bytes'] / runs[0]['user_bytes_written']:.0%}",
        ]

    arrays = {
        "`raid0`": "--scheme raid0 --disks 8 --ssd",
        "`ha-raid`": f"--scheme ha-raid {SSDS}",
        "mechanism off": f"--scheme ha-raid {SSDS} {OFF}",
    }
    header = ["trace and scheme", "mean ms at depth 1", "at depth 32", "at depth 32, with a write cache",
              "disks' shares of the writes", "absorbed"]
    return table(header, (row(trace, *array) for trace in (OLTP, CLOUDPHYSICS) for array in arrays.items()))


if __name__ == "__main__":
    main(__doc__, {"seeks": seeks, "fifo": fifo, "rings": rings, "balance": balance})
