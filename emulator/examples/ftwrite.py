#!/usr/bin/env python3
"""Overwrites a free track with FTWrite, through the SG_IO ioctl and nothing else.

shingle emu create ft.img
shingle emu run ft.img -- python3 emulator/examples/ftwrite.py
"""

import ctypes
import fcntl
import os
import struct

SG_IO = 0x2285
TO_DEVICE, FROM_DEVICE = -2, -3
# struct sg_io_hdr of <scsi/sg.h>: the request, and after it the results.
REQUEST = struct.Struct("iiBBHIPPPIIiP")
RESULTS = struct.Struct("BBBBHHiII4x")


def send(drive: int, cdb: bytes, direction: int, data: bytes) -> bytes:
    """Runs one command, and returns its data buffer."""
    block, buffer, sense = (
        ctypes.create_string_buffer(it, len(it)) for it in (cdb, data, bytes(32))
    )
    addresses = (ctypes.addressof(it) for it in (buffer, block, sense))
    request = REQUEST.pack(
        ord("S"),
        direction,
        len(cdb),
        len(sense),
        0,
        len(data),
        *addresses,
        60_000,
        0,
        0,
        0,
    )
    header = fcntl.ioctl(drive, SG_IO, request + bytes(RESULTS.size))
    status, _, _, _, host_status, *_ = RESULTS.unpack_from(header, REQUEST.size)
    if status or host_status:
        raise SystemExit(f"command {cdb[0]:02X}h failed with sense {sense.raw.hex()}")
    return buffer.raw


drive = os.open(os.environ["SHINGLE_DEV0"], os.O_RDWR)

# The vendor opcode may be sent only to a drive whose page D7h has this signature.
page = send(drive, bytes([0x12, 1, 0xD7, 0, 64, 0]), FROM_DEVICE, bytes(64))
if page[4:12] != b"FTWRITE\0":
    raise SystemExit("the drive has no free tracks")

capacity = send(drive, struct.pack(">BB8xI2x", 0x9E, 0x10, 32), FROM_DEVICE, bytes(32))
blocks = 4096 // int.from_bytes(capacity[8:12], "big")

# REPORT ZONES, for the first empty zone. Its free track lies at its start.
report = send(
    drive, struct.pack(">BBQIBx", 0x95, 0, 0, 512, 0x01), FROM_DEVICE, bytes(512)
)
start = int.from_bytes(report[80:88], "big")

for text in (b"first", b"again"):
    ftwrite = b"\xda" + start.to_bytes(6, "big") + struct.pack(">Hx", blocks)
    send(drive, ftwrite, TO_DEVICE, text.ljust(4096, b"."))
    found = send(
        drive, struct.pack(">BxQI2x", 0x88, start, blocks), FROM_DEVICE, bytes(4096)
    )
    print(f"block {start} holds {found[:5].decode()}")
