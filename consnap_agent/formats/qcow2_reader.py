"""Reading an image that `qcow2.ImageWriter` began and QEMU, which is not trusted, has filled."""

import os
from collections.abc import Iterator

import numpy as np

from consnap_agent.formats import require
from consnap_agent.formats.migration_reader import Source
from consnap_agent.formats.qcow2 import HEADER, MAGIC, SNAPSHOT, ZEROES
from consnap_agent.machine import CLUSTER_SIZE, MAX_UNITS, Bytes, Indexes
from consnap_agent.units import MIB

_PER_TABLE = CLUSTER_SIZE // 8
_OFFSET = np.uint64(2**56 - 512)
_COMPRESSED = np.uint64(2**62)
_BATCH = MIB // CLUSTER_SIZE


def _exactly(fd: int, offset: int, length: int) -> bytes:
    require(offset < 2**56, "a table is out of range")
    data = os.pread(fd, length, offset)
    require(len(data) == length, "it is cut short")
    return data


def _header(fd: int) -> tuple[int, int, int, int]:
    """Return the L1 table's length and offset, and the number and offset of the snapshots."""
    fields = HEADER.unpack(_exactly(fd, 0, HEADER.size))
    require(fields[:3] == (MAGIC, 3, CLUSTER_SIZE.bit_length() - 1), "its header has changed")
    return fields[4], fields[5], fields[8], fields[9]


class Clusters:
    """The first `size` bytes that an L1 table maps."""

    def __init__(self, fd: int, size: int, l1_length: int, l1_offset: int) -> None:
        self._fd, self._size = fd, size
        count = -(-size // CLUSTER_SIZE)
        tables = -(-count // _PER_TABLE)
        require(count <= MAX_UNITS and tables <= l1_length, "it has the wrong size")
        entries = np.zeros((tables, _PER_TABLE), np.uint64)
        l1_table = np.frombuffer(_exactly(fd, l1_offset, 8 * tables), ">u8") & _OFFSET
        for index in np.flatnonzero(l1_table).tolist():
            entries[index] = np.frombuffer(_exactly(fd, int(l1_table[index]), CLUSTER_SIZE), ">u8")
        entries = entries.reshape(-1)[:count]
        require(not (entries & _COMPRESSED).any(), "a cluster is compressed")
        self.is_zeroed = (entries & ZEROES) != 0
        self._offsets = np.where(self.is_zeroed, np.uint64(0), entries & _OFFSET)
        self.has_data = self._offsets != 0

    def _rows(self, indexes: Indexes) -> Bytes:
        rows = np.zeros((len(indexes), CLUSTER_SIZE), np.uint8)
        for row, index in zip(rows, indexes.tolist(), strict=True):
            if offset := int(self._offsets[index]):
                # The last cluster may be partial.
                wanted = row[: self._size - index * CLUSTER_SIZE]
                require(
                    os.preadv(self._fd, [wanted.data], offset) == len(wanted), "it is cut short"
                )
        return rows

    def data(self) -> Iterator[tuple[Indexes, Bytes]]:
        indexes = np.flatnonzero(self.has_data)
        for start in range(0, len(indexes), _BATCH):
            yield indexes[start : start + _BATCH], self._rows(indexes[start : start + _BATCH])

    def read(self, offset: int, length: int) -> bytes:
        first, within = divmod(offset, CLUSTER_SIZE)
        rows = self._rows(np.arange(first, -(-(offset + length) // CLUSTER_SIZE)))
        return rows.reshape(-1)[within : within + length].tobytes()


def disk(fd: int, size: int) -> Clusters:
    return Clusters(fd, size, *_header(fd)[:2])


def state(fd: int) -> Source:
    """Return the VM state that `snapshot-save` has put into an image of no size."""
    count, offset = _header(fd)[2:]
    require(count == 1, "it has no snapshot")
    l1_offset, l1_length, *_, size = SNAPSHOT.unpack(_exactly(fd, offset, SNAPSHOT.size))
    return Source(size, Clusters(fd, size, l1_length, l1_offset).read)
