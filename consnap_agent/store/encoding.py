"""Turning pages and clusters into frames: whole, or as the difference from an earlier version."""

import numpy as np
import numpy.typing as npt
import zstandard

from consnap_agent.errors import Damaged
from consnap_agent.machine import Bytes, Indexes
from consnap_agent.store import maps, pages
from consnap_agent.store.backend import Backend
from consnap_agent.store.manifest import Manifest
from consnap_agent.store.maps import Entries

# Keys are read back from this many of the newest segments, which the host still has cached.
KEY_SEGMENTS = 8
_MAX_DELTA_SHARE = 7 / 8


def _lengths(frames: npt.NDArray[np.object_]) -> Indexes:
    return np.fromiter(map(len, frames), np.int64, len(frames))


class Encoder:
    """A delta is the XOR with its key, which is always whole. So no read needs over two frames."""

    def __init__(self, backend: Backend, seed: int) -> None:
        # With no manifest, a key that has been packed is missing, and gives way to a new one.
        self._reader = pages.PageReader(backend, Manifest(), seed)
        self._thorough = zstandard.ZstdCompressor(level=1)
        # Up to twice as fast, and a seventh larger
        self._quick = zstandard.ZstdCompressor(level=-1)

    def _read_keys(self, keys: Entries, unit_size: int, segment: int) -> tuple[Indexes, Bytes]:
        """Return the indexes of those keys that are recent and readable, and their bytes."""
        segments = keys["position"] >> pages.OFFSET_BITS
        recent = np.flatnonzero((keys["length"] > 0) & (segments > segment - KEY_SEGMENTS))
        recent = recent[np.argsort(keys["position"][recent])]
        rows, readable = np.empty((len(recent), unit_size), np.uint8), np.ones(len(recent), bool)
        start = 0
        for name, part in self._reader.by_file(maps.select(keys, recent)):
            span = slice(start, start := start + len(part))
            try:
                self._reader.expand(name, part, rows[span])
            except Damaged:
                readable[span] = False
        return (recent, rows) if readable.all() else (recent[readable], rows[readable])

    def encode(
        self, previous: Entries, rows: Bytes, segment: int, *, quick: bool
    ) -> tuple[Entries, bytes]:
        """Return entries with their lengths and keys, and the frames."""
        compress = (self._quick if quick else self._thorough).compress
        entries, frames = maps.empty(len(rows)), np.empty(len(rows), object)
        if previous["length"].any():
            keys = maps.keys_of(previous)
            keyed, deltas = self._read_keys(keys, rows.shape[1], segment)
            deltas ^= rows[keyed]
            # Measured on compilers and caches: beyond this, a new key pays for itself.
            changed_bytes = 8 * (deltas.view(np.uint64) != 0).sum(axis=1, dtype=np.int32)
            close = changed_bytes <= keys["length"][keyed]
            keyed = keyed[close]
            frames[keyed] = np.fromiter(map(compress, deltas[close]), object)
            # A delta costs a restore a second read, so it must save something.
            keyed = keyed[_lengths(frames[keyed]) <= _MAX_DELTA_SHARE * keys["length"][keyed]]
            entries["key_position"][keyed] = keys["position"][keyed]
            entries["key_length"][keyed] = keys["length"][keyed]
        whole = entries["key_length"] == 0
        frames[whole] = np.fromiter(map(compress, rows if whole.all() else rows[whole]), object)
        entries["length"] = _lengths(frames)
        return entries, b"".join(frames.tolist())
