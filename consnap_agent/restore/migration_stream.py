"""Writing a point as a standard QEMU migration stream."""

import json
import struct
from collections.abc import Callable

import numpy as np

from consnap_agent.machine import PAGE_SIZE, Bytes, Indexes, Region
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Point

_SECTION_START = 0x01
_DESCRIPTION = 0x06
_SECTION_FOOTER = 0x7E
_RAM_VERSION = 4
# QEMU numbers the devices' sections from 0.
_RAM_SECTION_ID = 0x7FFFFFFF

_FLAG_ZERO = 0x02
_FLAG_SIZES = 0x04
_FLAG_PAGE = 0x08
_FLAG_END = 0x10
_FLAG_SAME_BLOCK = 0x20

_ZERO_BATCH = 2**16

Write = Callable[[bytes | memoryview], object]


def _counted(name: str) -> bytes:
    return bytes([len(name)]) + name.encode()


def _write_pages(write: Write, block: Region, pages: Indexes, flag: int, contents: Bytes) -> None:
    """The first page names its block, and the rest refer back to it."""
    records = np.empty((len(pages), 8 + contents.shape[1]), np.uint8)
    addresses = pages * PAGE_SIZE | flag
    addresses[1:] |= _FLAG_SAME_BLOCK
    records[:, :8] = addresses.astype(">u8").view(np.uint8).reshape(-1, 8)
    records[:, 8:] = contents
    data = records.reshape(-1).data
    write(bytes(data[:8]) + _counted(block.name))
    write(data[8:])


def write_stream(history: History, point: Point, state: Entries, write: Write) -> None:
    """Raises Damaged before the devices are written, so a bad stream can never load."""
    shape = history.shape(point)
    blocks = shape.of_kind("ram")
    devices = history.devices(point, state)

    write(shape.preamble)
    write(struct.pack(">BI", _SECTION_START, _RAM_SECTION_ID) + _counted("ram"))
    write(struct.pack(">IIQ", 0, _RAM_VERSION, sum(block.size for block in blocks) | _FLAG_SIZES))
    for block in blocks:
        write(_counted(block.name) + struct.pack(">Q", block.size))

    for block in blocks:
        entries = state[shape.spans[block]]
        # Zeroes are sent too: the new QEMU has already filled its ROMs.
        for start in range(0, block.units, _ZERO_BATCH):
            zeroes = np.flatnonzero(entries["length"][start : start + _ZERO_BATCH] == 0) + start
            if len(zeroes):
                _write_pages(write, block, zeroes, _FLAG_ZERO, np.zeros((1, 1), np.uint8))
        for pages, rows in history.read(shape, block, entries):
            _write_pages(write, block, pages, _FLAG_PAGE, rows)

    write(struct.pack(">Q", _FLAG_END))
    if shape.section_footers:
        write(struct.pack(">BI", _SECTION_FOOTER, _RAM_SECTION_ID))
    write(devices)

    description = json.dumps({"page_size": PAGE_SIZE, "devices": []}).encode()
    write(struct.pack(">BI", _DESCRIPTION, len(description)) + description)
