"""Writing a qcow2 image in one pass. qemu-img could only convert a full copy of the disk."""

import contextlib
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO, cast

import numpy as np
import numpy.typing as npt

from consnap_agent.machine import CLUSTER_SIZE, Bytes, Indexes

# Version 3, as in QEMU's docs/interop/qcow2.txt, less the fields that stay zero
HEADER = struct.Struct(">4sI12xIQ4xIQQIIQ24xII")
MAGIC = b"QFI\xfb"
# Its L1 table's offset and length, the lengths of its id and name, and the size of its VM state
SNAPSHOT = struct.Struct(">QIHH20xIQ8x")
_SNAPSHOT_EXTRA = 16
_REFCOUNT_ORDER = 4
# In a table's entry: the cluster reads as zeroes; nothing else refers to it.
ZEROES = np.uint64(1)
_COPIED = np.uint64(2**63)


class ImageWriter:
    """The data goes first, in any order, and then the tables.

    Clusters that are not added read as zeroes, or as whatever the image is later put on top of.
    """

    def __init__(self, file: BinaryIO, size: int, cluster_size: int = CLUSTER_SIZE) -> None:
        self._file, self._size, self._cluster_size = file, size, cluster_size
        # By their index in the L1 table; a thin disk needs few.
        self._l2_tables: dict[int, npt.NDArray[np.uint64]] = {}
        file.seek(cluster_size)

    def _spanned(self, length: int) -> int:
        return -(-length // self._cluster_size)

    def _append(self, table: bytes) -> int:
        offset = self._file.tell()
        self._file.write(table + bytes(-len(table) % self._cluster_size))
        return offset

    def _enter(self, indexes: Indexes, entries: npt.NDArray[np.uint64]) -> None:
        per_table = self._cluster_size // 8
        order = np.argsort(indexes, kind="stable")
        tables, starts = np.unique(indexes[order] // per_table, return_index=True)
        for table, own in zip(tables.tolist(), np.split(order, starts)[1:], strict=True):
            if table not in self._l2_tables:
                self._l2_tables[table] = np.zeros(per_table, ">u8")
            self._l2_tables[table][indexes[own] % per_table] = entries[own]

    def place(self, indexes: Indexes, offset: int) -> None:
        """These clusters lie one after the other from `offset`."""
        offsets = offset + self._cluster_size * np.arange(len(indexes), dtype=np.uint64)
        self._enter(indexes, offsets | _COPIED)

    def add(self, indexes: Indexes, rows: Bytes) -> None:
        self.place(indexes, self._file.tell())
        self._file.write(rows.data)

    def add_zeroes(self, indexes: Indexes) -> None:
        self._enter(indexes, np.full(len(indexes), ZEROES))

    def finish(self, state_tag: str = "") -> None:
        """With `state_tag`, the data is the VM state of a snapshot, and the disk is empty."""
        l1_table = np.zeros(self._spanned(8 * self._spanned(self._size)), ">u8")
        for index, table in sorted(self._l2_tables.items()):
            l1_table[index] = np.uint64(self._append(table.tobytes())) | _COPIED
        size, l1, snapshots = self._size, (len(l1_table), self._append(l1_table.tobytes())), (0, 0)
        if state_tag:
            tag = state_tag.encode()
            snapshot = SNAPSHOT.pack(l1[1], l1[0], 1, len(tag), _SNAPSHOT_EXTRA, size) + b"1" + tag
            size, l1, snapshots = 0, (0, 0), (1, self._append(snapshot))

        # The reference counts must count their own clusters too.
        spanned = self._spanned
        used = total = self._file.tell() // self._cluster_size
        while total < (needed := used + spanned(2 * total) + spanned(8 * spanned(2 * total))):
            total = needed
        first = self._append(np.ones(total, ">u2").tobytes())
        blocks = first + self._cluster_size * np.arange(spanned(2 * total))
        counts = self._append(blocks.astype(">u8").tobytes()), spanned(8 * len(blocks))

        self._file.seek(0)
        start = MAGIC, 3, self._cluster_size.bit_length() - 1, size
        self._file.write(
            HEADER.pack(*start, *l1, *counts, *snapshots, _REFCOUNT_ORDER, HEADER.size)
        )
        self._file.flush()


class _Outline:
    """Stands in for an image's file, and keeps what is written by its offset."""

    def __init__(self) -> None:
        self.pieces: dict[int, bytes] = {}
        self._position = 0

    def seek(self, position: int) -> None:
        self._position = position

    def tell(self) -> int:
        return self._position

    def write(self, data: bytes) -> None:
        self.pieces[self._position] = data
        self._position += len(data)

    def flush(self) -> None:
        pass


def stream(size: int, indexes: Indexes, batches: Iterable[Bytes]) -> Iterator[bytes]:
    """Yield an image from its first byte to its last. `batches` are the clusters at `indexes`."""
    outline = _Outline()
    image = ImageWriter(cast(BinaryIO, outline), size)
    image.place(indexes, CLUSTER_SIZE)
    outline.seek(CLUSTER_SIZE * (1 + len(indexes)))
    image.finish()
    yield outline.pieces.pop(0).ljust(CLUSTER_SIZE, b"\0")
    yield from (rows.tobytes() for rows in batches)
    yield from outline.pieces.values()


@contextlib.contextmanager
def writing_state(file: BinaryIO, tag: str) -> Iterator[Callable[[bytes | memoryview], object]]:
    """Make what is written the VM state of an image's one snapshot, for `snapshot-load`."""
    file.seek(CLUSTER_SIZE)
    yield file.write
    size = file.tell() - CLUSTER_SIZE
    end = file.tell() + -size % CLUSTER_SIZE
    image = ImageWriter(file, size)
    image.place(np.arange(end // CLUSTER_SIZE - 1), CLUSTER_SIZE)
    file.seek(end)
    image.finish(tag)
