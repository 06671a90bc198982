"""Writing a standard QEMU migration stream."""

import enum
import json
import struct
from collections.abc import Callable

import numpy as np

from consnap_agent.machine import PAGE_SIZE, Bytes, Indexes, Region, Shape

RAM_VERSION = 4
# QEMU numbers the devices' sections from 0.
_RAM_SECTION_ID = 0x7FFFFFFF
_ZERO_BATCH = 2**16

Write = Callable[[bytes | memoryview], object]


class Section(enum.IntEnum):
    EOF = 0x00
    START = 0x01
    PART = 0x02
    END = 0x03
    FULL = 0x04
    DESCRIPTION = 0x06
    CONFIGURATION = 0x07
    COMMAND = 0x08
    FOOTER = 0x7E


class Flag(enum.IntEnum):
    """In the low bits of a page's address."""

    ZERO = 0x02
    SIZES = 0x04
    PAGE = 0x08
    END = 0x10
    SAME_BLOCK = 0x20


def _counted(name: str) -> bytes:
    return bytes([len(name)]) + name.encode()


class PageRecords:
    """Pages as a stream has them. `rows` is to be filled where it lies, which saves a copy."""

    def __init__(
        self,
        pages: Indexes,
        flag: Flag = Flag.PAGE,
        allocate: Callable[[int], Bytes] = lambda size: np.empty(size, np.uint8),
    ) -> None:
        width = 8 + (PAGE_SIZE if flag == Flag.PAGE else 1)
        records = allocate(len(pages) * width).reshape(-1, width)
        # The first page names its block, and the rest refer back to it.
        addresses = pages * PAGE_SIZE | int(flag)
        addresses[1:] |= int(Flag.SAME_BLOCK)
        records[:, :8] = addresses.astype(">u8").view(np.uint8).reshape(-1, 8)
        self.rows: Bytes = records[:, 8:]
        self.data = records.reshape(-1).data


class StreamWriter:
    """A page that is left out stays as the QEMU that loads the stream has it."""

    def __init__(self, write: Write, shape: Shape) -> None:
        self._write, self._footers = write, shape.section_footers
        blocks = shape.of_kind("ram")
        total = sum(block.size for block in blocks)
        write(shape.preamble)
        write(struct.pack(">BI", Section.START, _RAM_SECTION_ID) + _counted("ram"))
        write(struct.pack(">IIQ", 0, RAM_VERSION, total | Flag.SIZES))
        for block in blocks:
            write(_counted(block.name) + struct.pack(">Q", block.size))

    def add_records(self, block: Region, records: PageRecords, write: Write | None = None) -> None:
        """`write` is another way into the same stream, for the records' own memory."""
        self._write(bytes(records.data[:8]) + _counted(block.name))
        (write or self._write)(records.data[8:])

    def add(self, block: Region, pages: Indexes, rows: Bytes) -> None:
        records = PageRecords(pages)
        records.rows[:] = rows
        self.add_records(block, records)

    def add_zeroes(self, block: Region, pages: Indexes) -> None:
        for start in range(0, len(pages), _ZERO_BATCH):
            records = PageRecords(pages[start : start + _ZERO_BATCH], Flag.ZERO)
            records.rows[:] = 0
            self.add_records(block, records)

    def finish(self, devices: bytes) -> None:
        """`devices` ends with the stream's end mark."""
        self._write(struct.pack(">Q", Flag.END))
        if self._footers:
            self._write(struct.pack(">BI", Section.FOOTER, _RAM_SECTION_ID))
        self._write(devices)
        description = json.dumps({"page_size": PAGE_SIZE, "devices": []}).encode()
        self._write(struct.pack(">BI", Section.DESCRIPTION, len(description)) + description)
