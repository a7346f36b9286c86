#!/usr/bin/python3
"""Makes blocks of a closed `log` with one parity unreadable beyond repair.

usage: lose.py SHINGLE "OFFSET..." IMAGE...    with the images in the order of their slots
"""

import json
import subprocess
import sys

BLOCK, ZONE_BLOCKS, SECTORS = 4096, 65536, 8
shingle, offsets, *images = sys.argv[1:]
log = json.loads(subprocess.check_output([shingle, "array", "dump", "--extents", *images]))["log"]
extents = log["pending"] + [extent for leaf in log["leaves"] for extent in leaf["extents"]]

for block in (int(offset) // BLOCK for offset in offsets.split()):
    extent = next(it for it in extents if it["blocks"]["start"] <= block < it["blocks"]["end"])
    columns = next(it for it in log["segments"] if it["id"] == extent["segment"])["columns"]
    height = extent["height"]
    stripes, index = divmod(extent["index"] + block - extent["blocks"]["start"], height * (len(columns) - 1))
    row = extent["stripe"] + stripes * (height + 1) + 1 + index % height
    for zone in (columns[index // height], columns[-1]):
        lba = ((zone["number"] + 1) * ZONE_BLOCKS + row) * SECTORS
        fault = ["unreadable", "--lba", str(lba), "--blocks", str(SECTORS)]
        subprocess.run([shingle, "emu", "fault", images[zone["slot"]], *fault], check=True, capture_output=True)
