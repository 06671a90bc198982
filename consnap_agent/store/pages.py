"""The bytes of pages and clusters: hashing, compressing, and reading them back checked."""

import bisect
import functools
import io
import itertools
from collections.abc import Iterator

import numpy as np
import numpy.typing as npt
import xxhash
import zstandard

from consnap_agent.errors import Damaged
from consnap_agent.machine import Bytes, Indexes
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

# Small enough to stay in the CPU's cache from one step to the next
_BATCH_SIZE = MIB


def segment_of(position: int) -> int:
    return position >> OFFSET_BITS


def hash_rows(rows: Bytes, seed: int) -> Hashes:
    digests = b"".join(map(xxhash.xxh3_128_digest, rows, itertools.repeat(seed)))
    return np.frombuffer(digests, "<u8").reshape(-1, 2)


@functools.lru_cache(maxsize=16)
def _hash_of_zeroes(size: int, seed: int) -> Hashes:
    return hash_rows(np.zeros((1, size), np.uint8), seed)


def identify(rows: Bytes, seed: int) -> Hashes:
    """Return the hashes as maps have them: 0 for a row of zeroes."""
    hashes = hash_rows(rows, seed)
    zero = (hashes == _hash_of_zeroes(rows.shape[1], seed)).all(axis=1, keepdims=True)
    return np.where(zero, np.uint64(0), hashes)


def batches(entries: Entries, unit_size: int) -> Iterator[Entries]:
    """The entries that have data, in the order in which it lies in the store."""
    entries = maps.with_data(entries)
    order = np.argsort(entries["position"])
    step = max(_BATCH_SIZE // unit_size, 1)
    for start in range(0, len(order), step):
        yield maps.select(entries, order[start : start + step])


class PageReader:
    """Each unit is its own zstd frame, so that a restore reads no version that it does not need."""

    def __init__(self, backend: Backend, manifest: Manifest, seed: int) -> None:
        self._backend = backend
        self._packs = manifest.packs
        self._pack_starts = [pack.first_segment for pack in manifest.packs]
        self.seed = seed
        self._decompressor = zstandard.ZstdDecompressor(max_window_size=8 * MIB)
        self._extents = functools.lru_cache(maxsize=64)(self._read_extents)

    def pack_of(self, segment: int) -> Pack | None:
        index = bisect.bisect_right(self._pack_starts, segment) - 1
        if index >= 0 and segment <= self._packs[index].last_segment:
            return self._packs[index]
        return None

    def file_of(self, position: int) -> str:
        if pack := self.pack_of(segment_of(position)):
            return names.numbered(names.PACKS, pack.number)
        return names.numbered(names.SEGMENTS, segment_of(position))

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

    def _locate(self, name: str, positions: Indexes) -> Indexes:
        if not name.startswith(names.PACKS):
            return np.asarray(positions % 2**OFFSET_BITS)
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

    def _frames(self, name: str, entries: Entries) -> bytes:
        lengths = entries["length"].astype(np.int64)
        try:
            offsets = self._locate(name, entries["position"])
            ends = offsets + lengths
            if (
                offsets.min() >= 0
                and offsets.max() < 2**OFFSET_BITS
                and lengths.max() <= 2 * MIB
                and (offsets[1:] >= ends[:-1]).all()
            ):
                data = self._backend.gather(name, offsets, lengths)
                if len(data) == lengths.sum():
                    return data
        except FileNotFoundError:
            raise Damaged(f"{name} is missing") from None
        raise Damaged(f"{name} is damaged")

    def frames(self, entries: Entries) -> bytes:
        """Return the stored bytes of entries in position order, unchecked."""
        return b"".join(itertools.starmap(self._frames, self.by_file(entries)))

    def expand(self, name: str, entries: Entries, rows: Bytes) -> None:
        """Decompress the frames of one of `by_file` into `rows`, unchecked."""
        frames = io.BytesIO(self._frames(name, entries))
        rest = rows.reshape(-1).data
        try:
            with self._decompressor.stream_reader(frames, MIB, read_across_frames=True) as stream:
                while rest and (count := stream.readinto(rest)):
                    rest = rest[count:]
        except zstandard.ZstdError:
            raise Damaged(f"{name} is damaged") from None
        if rest:
            raise Damaged(f"{name} is damaged")

    def _unpack(self, entries: Entries, unit_size: int) -> Bytes:
        rows = np.empty((len(entries), unit_size), np.uint8)
        start = 0
        for name, part in self.by_file(entries):
            self.expand(name, part, rows[start : start + len(part)])
            start += len(part)
        return rows

    def read(self, batch: Entries, unit_size: int) -> Bytes:
        """Return a row for each entry of one of `batches`, or raise Damaged."""
        rows = self._unpack(batch, unit_size)
        if len(deltas := np.flatnonzero(batch["key_length"])):
            deltas = deltas[np.argsort(batch["key_position"][deltas])]
            rows[deltas] ^= self._unpack(maps.keys_of(maps.select(batch, deltas)), unit_size)
        if len(wrong := np.flatnonzero(hash_rows(rows, self.seed) != batch["hash"])):
            raise Damaged(f"{' or '.join(self.files_of(batch[wrong[0] // 2]))} is damaged")
        return rows

    def damaged(self, batch: Entries, unit_size: int) -> Entries:
        """Return the entries of a batch that do not read back."""
        try:
            self.read(batch, unit_size)
        except Damaged:
            if len(batch) == 1:
                return batch
            half = len(batch) // 2
            return maps.join([self.damaged(part, unit_size) for part in np.split(batch, [half])])
        return maps.empty()
