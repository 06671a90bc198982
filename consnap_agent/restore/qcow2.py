"""Writing a qcow2 image in one pass. qemu-img could only convert a full copy of the disk."""

import struct
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from consnap_agent.machine import Bytes, Indexes, Region

# Version 3, as in QEMU's docs/interop/qcow2.txt, less the fields that stay zero
_HEADER = struct.Struct(">4sI12xIQ4xIQQI36xII")
_REFCOUNT_ORDER = 4
# In a table's entry: nothing else refers to this cluster.
_COPIED = np.uint64(2**63)


def write_image(file: BinaryIO, disk: Region, clusters: Iterable[tuple[Indexes, Bytes]]) -> None:
    """The data goes first, in any order, and then the tables. Other clusters read as zeroes."""
    size = disk.unit_size

    def spanned(length: int) -> int:
        return -(-length // size)

    def append(table: np.ndarray[tuple[int, ...], np.dtype[np.generic]]) -> int:
        offset = file.tell()
        file.write(table.tobytes() + bytes(-table.nbytes % size))
        return offset

    l2_tables = np.zeros((spanned(8 * disk.units), size // 8), ">u8")
    file.seek(size)
    for indexes, rows in clusters:
        offsets = file.tell() + size * np.arange(len(indexes), dtype=np.uint64)
        l2_tables.reshape(-1)[indexes] = offsets | _COPIED
        file.write(rows.data)

    l1_table = np.zeros(len(l2_tables), ">u8")
    for index in np.flatnonzero(l2_tables.any(axis=1)).tolist():
        l1_table[index] = np.uint64(append(l2_tables[index])) | _COPIED
    l1_offset = append(l1_table)

    # The reference counts must count their own clusters too.
    used = total = file.tell() // size
    while total < (needed := used + spanned(2 * total) + spanned(8 * spanned(2 * total))):
        total = needed
    blocks = append(np.ones(total, ">u2")) + size * np.arange(spanned(2 * total))
    counts_offset = append(blocks.astype(">u8"))

    file.seek(0)
    file.write(
        _HEADER.pack(
            *(b"QFI\xfb", 3, size.bit_length() - 1, disk.size),
            *(len(l1_table), l1_offset, counts_offset, spanned(8 * len(blocks))),
            *(_REFCOUNT_ORDER, _HEADER.size),
        )
    )
