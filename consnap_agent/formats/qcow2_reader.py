"""Reading an image that `qcow2.ImageWriter` began and QEMU, which is not trusted, has filled."""

import functools
import os
from collections.abc import Iterator

import numpy as np
import numpy.typing as npt

from consnap_agent.formats import require
from consnap_agent.formats.migration_reader import Source
from consnap_agent.formats.qcow2 import HEADER, MAGIC, SNAPSHOT, ZEROES
from consnap_agent.machine import CLUSTER_SIZE, MAX_UNITS, Bytes, Indexes, units_of_runs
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


def _runs(is_set: npt.NDArray[np.bool_]) -> Indexes:
    edges = np.flatnonzero(np.diff(is_set, prepend=False, append=False)).reshape(-1, 2)
    return np.column_stack([edges[:, 0], edges[:, 1] - edges[:, 0]])


class Clusters:
    """The first `size` bytes that an L1 table maps. Holes and zeroes take no memory."""

    def __init__(self, fd: int, size: int, l1_length: int, l1_offset: int) -> None:
        self._fd, self._size = fd, size
        count = self._count = -(-size // CLUSTER_SIZE)
        tables = -(-count // _PER_TABLE)
        require(count <= MAX_UNITS and tables <= l1_length, "it has the wrong size")
        l1_table = np.frombuffer(_exactly(fd, l1_offset, 8 * tables), ">u8") & _OFFSET
        indexes, offsets = [np.zeros(0, np.int64)], [np.zeros(0, np.uint64)]
        zeroed = [np.zeros((0, 2), np.int64)]
        for table in np.flatnonzero(l1_table).tolist():
            first = table * _PER_TABLE
            entries = np.frombuffer(_exactly(fd, int(l1_table[table]), CLUSTER_SIZE), ">u8")
            entries = entries[: count - first].astype(np.uint64)
            require(not (entries & _COMPRESSED).any(), "a cluster is compressed")
            is_zeroed = (entries & ZEROES) != 0
            own = np.flatnonzero(~is_zeroed & ((entries & _OFFSET) != 0))
            indexes.append(first + own)
            offsets.append(entries[own] & _OFFSET)
            zeroed.append(_runs(is_zeroed) + np.array([first, 0]))
        self.with_data, self._offsets = np.concatenate(indexes), np.concatenate(offsets)
        # As rows of (first, count)
        self.zeroed_runs: Indexes = np.concatenate(zeroed)

    def runs_without_data(self) -> Indexes:
        firsts, ends = np.r_[0, self.with_data + 1], np.r_[self.with_data, self._count]
        runs: Indexes = np.c_[firsts, ends - firsts][ends > firsts]
        return runs

    def _mask(self, indexes: Indexes) -> npt.NDArray[np.bool_]:
        mask = np.zeros(self._count, np.bool_)
        mask[indexes] = True
        return mask

    @functools.cached_property
    def is_zeroed(self) -> npt.NDArray[np.bool_]:
        return self._mask(units_of_runs(self.zeroed_runs))

    @functools.cached_property
    def has_data(self) -> npt.NDArray[np.bool_]:
        return self._mask(self.with_data)

    def _rows(self, indexes: Indexes) -> Bytes:
        rows = np.zeros((len(indexes), CLUSTER_SIZE), np.uint8)
        places = np.searchsorted(self.with_data, indexes).tolist()
        for row, index, place in zip(rows, indexes.tolist(), places, strict=True):
            if place < len(self.with_data) and self.with_data[place] == index:
                # The last cluster may be partial.
                wanted, offset = row[: self._size - index * CLUSTER_SIZE], int(self._offsets[place])
                require(
                    os.preadv(self._fd, [wanted.data], offset) == len(wanted), "it is cut short"
                )
        return rows

    def data(self) -> Iterator[tuple[Indexes, Bytes]]:
        for start in range(0, len(self.with_data), _BATCH):
            indexes = self.with_data[start : start + _BATCH]
            yield indexes, self._rows(indexes)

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
