"""Uses the sg interface of two blank `cmr` drives in every way, right and wrong. For `emu run`."""

import ctypes
import errno
import mmap
import os
import select
import signal
import threading
import unittest
from ctypes import (
    addressof,
    byref,
    c_int,
    c_size_t,
    c_ubyte,
    c_uint,
    c_ushort,
    c_void_p,
)

libc = ctypes.CDLL(None, use_errno=True)
SG_IO, NONE, TO_DEVICE, FROM_DEVICE = 0x2285, -1, -2, -3
NOWHERE = 8


class Header(ctypes.Structure):
    _fields_ = [
        *((name, c_int) for name in ("interface", "direction")),
        *((name, c_ubyte) for name in ("cdb_length", "sense_room")),
        ("segments", c_ushort),
        ("length", c_uint),
        *((name, c_void_p) for name in ("data", "cdb", "sense")),
        *((name, c_uint) for name in ("timeout", "flags")),
        ("pack_id", c_int),
        ("user", c_void_p),
        *((name, c_ubyte) for name in ("status", "masked", "message", "sense_length")),
        *((name, c_ushort) for name in ("host", "driver")),
        ("residue", c_int),
        *((name, c_uint) for name in ("duration", "info")),
    ]


def header(block, direction=NONE, content=b"", **fields):
    it = Header(ord("S"), direction, len(block), 32, 0, len(content), timeout=60_000)
    it.buffers = [
        ctypes.create_string_buffer(part, len(part))
        for part in (content, block, b"\xee" * 32)
    ]
    it.data, it.cdb, it.sense = map(addressof, it.buffers)
    for name, value in fields.items():
        setattr(it, name, value)
    return it


def transfer(opcode, lba, blocks):
    return (
        bytes([opcode, 0])
        + lba.to_bytes(8, "big")
        + blocks.to_bytes(4, "big")
        + bytes(2)
    )


def writing(lba, content, **fields):
    return header(
        transfer(0x8A, lba, len(content) // 512), TO_DEVICE, content, **fields
    )


def reading(lba, blocks, **fields):
    return header(
        transfer(0x88, lba, blocks), FROM_DEVICE, b"\xee" * 512 * blocks, **fields
    )


def error_of(call, *arguments):
    """The errno of a call, or 0. A signal may end one before it has done anything."""
    while call(*arguments) < 0:
        if ctypes.get_errno() != errno.EINTR:
            return ctypes.get_errno()
    return 0


class Node(unittest.TestCase):
    def open(self, flags=os.O_RDWR, number=0):
        descriptor = os.open(os.environ[f"SHINGLE_DEV{number}"], flags)
        self.addCleanup(os.close, descriptor)
        return descriptor

    def setUp(self):
        self.node = self.open()

    def error(self, it, node=None):
        return error_of(libc.ioctl, node or self.node, SG_IO, byref(it))

    def send(self, it, node=None):
        self.assertEqual(
            (self.error(it, node), it.status, it.host, it.info), (0, 0, 0, 0)
        )
        return it.buffers[0].raw

    def number(self, request, value=0):
        number = c_int(value)
        self.assertEqual(error_of(libc.ioctl, self.node, request, byref(number)), 0)
        return number.value

    def test_each_node_is_its_own_drive(self):
        other = self.open(number=1)
        self.send(writing(0, b"b" * 512), other)
        self.assertEqual(self.send(reading(0, 1)), bytes(512))
        self.assertEqual(self.send(reading(0, 1), other), b"b" * 512)

    def test_a_short_reply_and_short_sense_stay_inside_their_buffers(self):
        inquiry = header(bytes([0x12, 0, 0, 0, 36, 0]), FROM_DEVICE, b"\xee" * 64)
        self.assertEqual(self.send(inquiry)[36:], b"\xee" * 28)
        self.assertEqual(inquiry.residue, 28)
        wrong = reading(1 << 40, 1, sense_room=13)
        self.assertEqual(self.error(wrong), 0)
        self.assertEqual(
            (wrong.status, wrong.masked, wrong.driver, wrong.info), (2, 1, 8, 1)
        )
        self.assertEqual(
            (wrong.sense_length, wrong.buffers[2].raw[12:14]), (13, b"\x21\xee")
        )

    def test_scatter_lists_are_followed_and_cut_to_the_length(self):
        def scattered(it, parts):
            pairs = [
                number for part in parts for number in (addressof(part), len(part))
            ]
            it.list = (c_size_t * len(pairs))(*pairs)
            it.data, it.segments = addressof(it.list), len(parts)
            return it

        content = os.urandom(1024)
        parts = [
            ctypes.create_string_buffer(it, len(it))
            for it in (content[:1], b"", content[1:] + b"more")
        ]
        self.send(scattered(writing(8, bytes(1024)), parts))
        parts = [ctypes.create_string_buffer(size) for size in (700, 400)]
        self.send(scattered(reading(8, 2), parts))
        self.assertEqual(parts[0].raw + parts[1].raw, content + bytes(76))

    def test_bad_pointers_and_lengths_fail_and_write_nothing(self):
        pages = mmap.mmap(-1, 2 * mmap.PAGESIZE)
        guard = addressof(ctypes.c_char.from_buffer(pages)) + mmap.PAGESIZE
        pages.write(b"x" * mmap.PAGESIZE)
        self.assertEqual(libc.mprotect(c_void_p(guard), c_size_t(mmap.PAGESIZE), 0), 0)
        for fields, expected in [
            ({"interface": ord("Q")}, errno.ENOSYS),
            ({"cdb": NOWHERE}, errno.EFAULT),
            ({"cdb": 0}, errno.EMSGSIZE),
            ({"cdb_length": 5}, errno.EMSGSIZE),
            ({"cdb_length": 255}, errno.EMSGSIZE),
            ({"data": NOWHERE}, errno.EFAULT),
            ({"data": guard - 256}, errno.EFAULT),
            ({"data": 2**64 - 1}, errno.EFAULT),
            ({"data": NOWHERE, "segments": 2}, errno.EFAULT),
            ({"segments": 2000}, errno.EINVAL),
            ({"length": 2**32 - 1}, errno.EINVAL),
        ]:
            self.assertEqual(
                self.error(writing(16, b"x" * 512, **fields)), expected, fields
            )
        self.assertEqual(self.send(reading(16, 1)), bytes(512))
        self.assertEqual(self.error(reading(16, 1, data=guard)), errno.EFAULT)
        self.assertEqual(self.error(reading(1 << 40, 1, sense=guard)), errno.EFAULT)
        for request in (SG_IO, 0x2282, 0x2275):
            self.assertEqual(
                error_of(libc.ioctl, self.node, request, c_void_p(NOWHERE)),
                errno.EFAULT,
            )

    def test_the_other_ioctls_answer(self):
        self.assertGreaterEqual(self.number(0x2282), 30000)
        self.assertEqual((self.number(0x1267), self.number(0x227F)), (4 << 20, 1024))
        self.number(0x2275, 65536)
        self.assertEqual(self.number(0x2272), 65536)
        self.number(0x2201, 1234)
        self.assertEqual(libc.ioctl(self.node, 0x2202, None), 1234)
        self.assertEqual(error_of(libc.ioctl, self.node, 0x22FF, None), errno.ENOTTY)
        self.number(0x2284, 1)
        ready = header(bytes(6))
        self.assertEqual((self.error(ready), ready.buffers[2].raw[2]), (0, 6))

    def test_answers_to_written_commands_are_read_in_any_order(self):
        node = self.node = self.open(os.O_RDWR | os.O_NONBLOCK)
        self.number(0x227B, 1)
        sent = [writing(24 + n, bytes([n]) * 512, pack_id=n) for n in range(17)]
        errors = [error_of(libc.write, node, byref(it), 88) for it in sent]
        self.assertEqual(errors, [0] * 16 + [errno.EDOM])
        self.assertEqual(
            (self.number(0x227D), select.select([node], [], [], 30)[0]), (16, [node])
        )
        for n in reversed(range(16)):
            answer = header(bytes(6), pack_id=n)
            self.assertEqual(
                (error_of(libc.read, node, byref(answer), 88), answer.data),
                (0, sent[n].data),
            )
        self.assertEqual(error_of(libc.read, node, byref(answer), 88), errno.EAGAIN)
        self.assertEqual(select.select([node], [], [], 0)[0], [])
        self.assertEqual(self.send(reading(39, 2)), b"\x0f" * 512 + bytes(512))
        self.assertEqual(
            error_of(libc.write, self.open(os.O_RDONLY), byref(sent[0]), 88),
            errno.EBADF,
        )

    def test_threads_children_and_signals_disturb_no_command(self):
        def work(lba):
            for _ in range(50):
                content = os.urandom(4096)
                self.send(writing(lba, content))
                self.assertEqual(self.send(reading(lba, 8)), content)
            done.append(lba)

        done = []
        child = os.fork()
        if child == 0:
            try:
                work(64)
            finally:
                os._exit(not done)
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
        self.addCleanup(signal.setitimer, signal.ITIMER_REAL, 0)
        threads = [threading.Thread(target=work, args=(72 + 8 * n,)) for n in range(4)]
        for thread in threads:
            thread.start()
        work(128)
        for thread in threads:
            thread.join()
        self.assertEqual((len(done), os.waitpid(child, 0)[1]), (5, 0))

    def test_other_files_are_left_alone(self):
        for ends in (os.pipe(), os.openpty()):
            self.assertEqual(self.error(header(bytes(6)), ends[1]), errno.ENOTTY)
            self.assertEqual(os.write(ends[1], b"x" * 88), 88)
            self.assertEqual(set(os.read(ends[0], 88)), {ord("x")})


unittest.main()
