"""The bytes of pages and clusters: finding their frames, and reading them back checked."""

import bisect
import contextlib
import functools
import os
from collections.abc import Iterator

import numpy as np
import numpy.typing as npt

from consnap_agent.datapath import choice
from consnap_agent.datapath.base import (
    IN_MEMORY,
    MAX_FRAME_SIZE,
    NONCE_POSITION_BITS,
    PLACE,
    Mask,
    Seals,
    Sources,
)
from consnap_agent.errors import Damaged
from consnap_agent.keys.cipher import Cipher
from consnap_agent.machine import PAGE_SIZE, Bytes, Indexes
from consnap_agent.store import maps, names
from consnap_agent.store.backend import Backend
from consnap_agent.store.manifest import Manifest, Pack
from consnap_agent.store.maps import Entries
from consnap_agent.units import MIB

Hashes = npt.NDArray[np.uint64]

# A position is a segment's number, then an offset in it.
OFFSET_BITS = 32
# A pack is the number of its extents, their table, then their bytes.
EXTENT = np.dtype([("position", "<i8"), ("offset", "<u4")])
PACK_COUNT_SIZE = 4

# Small enough to stay in the CPU's cache, and to fit a huge page with a stream's headers
_BATCH_SIZE = 2 * MIB - PAGE_SIZE
# For one batch. The frames in further files are fetched through the backend.
_MAX_OPEN_FILES = 64


def segment_of(position: int) -> int:
    return position >> OFFSET_BITS


def hash_rows(rows: Bytes, seed: int) -> Hashes:
    """Unlike `identify`, this gives a row of zeroes a hash too."""
    from consnap_agent.datapath import python

    return python.hash_rows(rows, seed)


def identify(rows: Bytes, seed: int) -> Hashes:
    """Return the hashes as maps have them: 0 for a row of zeroes."""
    return choice.chosen().identify(rows, seed)


def batch_units(unit_size: int) -> int:
    return max(_BATCH_SIZE // unit_size, 1)


def batches(entries: Entries, unit_size: int) -> Iterator[Entries]:
    """The entries that have data, in the order in which it lies in the store."""
    order = np.flatnonzero(entries["length"])
    order = order[np.argsort(entries["position"][order])]
    step = batch_units(unit_size)
    for start in range(0, len(order), step):
        yield maps.select(entries, order[start : start + step])


class PageReader:
    """Each unit is its own frame, so that a restore reads no version that it does not need."""

    def __init__(
        self, backend: Backend, manifest: Manifest, seed: int, cipher: Cipher | None = None
    ) -> None:
        self._backend, self._cipher = backend, cipher
        self._packs = manifest.packs
        self._pack_starts = [pack.first_segment for pack in manifest.packs]
        self.seed = seed
        # Uncompressed. It serves to show progress, and threads may lose a little of it.
        self.bytes_read = 0
        self._file_of_segment = functools.lru_cache(maxsize=1024)(self._find_file)
        self._extents = functools.lru_cache(maxsize=64)(self._read_extents)

    def batches(self, entries: Entries, unit_size: int) -> Iterator[Entries]:
        """As the function, for one who will read them all. A key lies before its delta."""
        keyed = np.flatnonzero(entries["key_length"])
        lengths = entries["key_length"][keyed].astype(np.int64)
        self._backend.expect_frames(entries["key_position"][keyed], lengths)
        return batches(entries, unit_size)

    def pack_of(self, segment: int) -> Pack | None:
        index = bisect.bisect_right(self._pack_starts, segment) - 1
        if index >= 0 and segment <= self._packs[index].last_segment:
            return self._packs[index]
        return None

    def _find_file(self, segment: int) -> str:
        if pack := self.pack_of(segment):
            return names.numbered(names.PACKS, pack.number)
        return names.numbered(names.SEGMENTS, segment)

    def file_of(self, position: int) -> str:
        return self._file_of_segment(segment_of(position))

    def files_of(self, entry: np.void) -> list[str]:
        """The file of an entry's frame, and that of its key if it is another."""
        fields = ("key_position", "position") if entry["key_length"] else ("position",)
        return list(dict.fromkeys(self.file_of(int(entry[field])) for field in fields))

    def _read_extents(self, name: str) -> tuple[Indexes, Indexes]:
        count = int.from_bytes(self._backend.read(name, 0, PACK_COUNT_SIZE), "little")
        table = self._backend.read(name, PACK_COUNT_SIZE, count * EXTENT.itemsize)
        if not count or len(table) != count * EXTENT.itemsize:
            raise Damaged(f"{name} is damaged")
        extents = np.frombuffer(table, EXTENT)
        return extents["position"].copy(), extents["offset"].astype(np.int64)

    def _offsets_in_pack(self, name: str, positions: Indexes) -> Indexes:
        starts, offsets = self._extents(name)
        index = np.searchsorted(starts, positions, "right") - 1
        located: Indexes = offsets[index] + positions - starts[index]
        return located

    def by_file(self, entries: Entries) -> Iterator[tuple[str, Entries]]:
        segments = entries["position"] >> OFFSET_BITS
        start = 0
        while start < len(entries):
            segment = int(segments[start])
            pack = self.pack_of(segment)
            stop = int(np.searchsorted(segments, pack.last_segment if pack else segment, "right"))
            yield self.file_of(segment << OFFSET_BITS), entries[start:stop]
            start = stop

    def _gather(self, name: str, offsets: Indexes, lengths: Indexes) -> tuple[Indexes, bytes]:
        """Return where each frame then lies in the bytes: beyond them, if it is not in the file."""
        order = np.argsort(offsets)
        starts, sizes = offsets[order], lengths[order]
        # Only a damaged map has frames that overlap, or that are out of all bounds.
        is_sound = (starts >= 0) & (starts < 2**OFFSET_BITS) & (sizes <= MAX_FRAME_SIZE)
        is_sound[1:] &= starts[1:] >= np.maximum.accumulate((starts + sizes) * is_sound)[:-1]
        order, starts, sizes = order[is_sound], starts[is_sound], sizes[is_sound]
        data = self._backend.gather(name, starts, sizes) if len(order) else b""
        ends, found = np.cumsum(sizes), np.full(len(offsets), -1)
        found[order] = np.where(ends <= len(data), ends - sizes, -1)
        return found, data

    def _seals(self, positions: Indexes, segments: list[int]) -> Seals | None:
        if not self._cipher:
            return None
        groups = {
            segment >> NONCE_POSITION_BITS - OFFSET_BITS for segment in segments if segment >= 0
        }
        keys = {group: self._cipher.frame_key(group) for group in groups}
        return Seals(np.ascontiguousarray(positions, np.int64), keys)

    @contextlib.contextmanager
    def sources(self, positions: Indexes, lengths: npt.NDArray[np.uint32]) -> Iterator[Sources]:
        """Make these frames ready for the data path. A length of 0 stands for no frame."""
        places = np.zeros(len(positions), PLACE)
        if not lengths.any():
            yield Sources(places)
            return

        segments = np.where(lengths > 0, positions >> OFFSET_BITS, -1)
        distinct = sorted(set(segments.tolist()))
        seals = self._seals(positions, distinct)
        if fetched := self._backend.frames_at(positions, lengths.astype(np.int64)):
            places["offset"], places["fd"], places["length"] = fetched[0], IN_MEMORY, lengths
            yield Sources(places, fetched[1], seals)
            return

        files: dict[str, list[int]] = {}
        for index, segment in enumerate(distinct):
            if segment >= 0:
                files.setdefault(self._file_of_segment(segment), []).append(index)

        which, offsets = np.searchsorted(distinct, segments), positions & 2**OFFSET_BITS - 1
        fds, opened, memory = np.full(len(distinct), IN_MEMORY), list[int](), bytearray()
        may_open = _MAX_OPEN_FILES if choice.chosen().reads_files else 0
        try:
            for name, indexes in files.items():
                try:
                    fd = self._backend.descriptor(name) if len(opened) < may_open else None
                    if fd is not None:
                        opened.append(fd)
                    if fd is None or name.startswith(names.PACKS):
                        own = np.flatnonzero((which >= indexes[0]) & (which <= indexes[-1]))
                    if name.startswith(names.PACKS):
                        offsets[own] = self._offsets_in_pack(name, positions[own])
                    if fd is None:
                        found, data = self._gather(name, offsets[own], lengths[own].astype("i8"))
                        offsets[own] = np.where(found < 0, -1, found + len(memory))
                        memory += data
                    else:
                        fds[indexes[0] : indexes[-1] + 1] = fd
                except (FileNotFoundError, Damaged):
                    offsets[(which >= indexes[0]) & (which <= indexes[-1])] = -1
            offsets[segments < 0] = -1
            places["offset"], places["fd"], places["length"] = offsets, fds[which], lengths
            yield Sources(places, bytes(memory), seals)
        finally:
            for fd in opened:
                os.close(fd)

    def _blame(self, entry: np.void) -> Damaged:
        files = self.files_of(entry)
        if missing := [name for name in files if not self._backend.exists(name)]:
            return Damaged(f"{missing[-1]} is missing")
        return Damaged(f"{' or '.join(files)} is damaged")

    def frames(self, entries: Entries) -> bytes:
        """Return the stored bytes of entries in position order, unchecked."""
        with self.sources(entries["position"], entries["length"]) as frames:
            is_bad, data = choice.chosen().gather(frames)
        if is_bad.any():
            raise self._blame(entries[is_bad.argmax()])
        return data

    def expand(self, name: str, entries: Entries, rows: Bytes) -> None:
        """Decompress the frames of one of `by_file` into `rows`, unchecked."""
        with self.sources(entries["position"], entries["length"]) as frames:
            keys = Sources.none(len(entries))
            if choice.chosen().decode(frames, keys, None, self.seed, rows).any():
                raise Damaged(f"{name} is damaged")

    def _decode(self, batch: Entries, rows: Bytes) -> Mask:
        self.bytes_read += rows.size
        with (
            self.sources(batch["position"], batch["length"]) as frames,
            self.sources(batch["key_position"], batch["key_length"]) as keys,
        ):
            return choice.chosen().decode(frames, keys, batch["hash"], self.seed, rows)

    def read_into(self, batch: Entries, rows: Bytes) -> None:
        """Fill a row for each entry, or raise Damaged. The rows may lie apart."""
        if (is_bad := self._decode(batch, rows)).any():
            raise self._blame(batch[is_bad.argmax()])

    def read(self, batch: Entries, unit_size: int) -> Bytes:
        """Return a row for each entry of one of `batches`, or raise Damaged."""
        rows = np.empty((len(batch), unit_size), np.uint8)
        self.read_into(batch, rows)
        return rows

    def damaged(self, batch: Entries, unit_size: int) -> Entries:
        """Return the entries of a batch that do not read back."""
        return maps.select(batch, self._decode(batch, np.empty((len(batch), unit_size), np.uint8)))
