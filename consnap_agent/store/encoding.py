"""Turning pages and clusters into frames: whole, or as the difference from an earlier version."""

import numpy as np

from consnap_agent.datapath import choice
from consnap_agent.datapath.base import NONCE_POSITION_BITS, SEAL_SIZE, Codecs, Outcome, Style
from consnap_agent.errors import Damaged
from consnap_agent.keys.cipher import Cipher
from consnap_agent.machine import Bytes, Indexes
from consnap_agent.store import maps, pages
from consnap_agent.store.backend import Backend
from consnap_agent.store.manifest import Manifest
from consnap_agent.store.maps import Entries

# Keys are read back from this many of the newest segments, which the host still has cached.
KEY_SEGMENTS = 8
# Each patch repeats the ones before it. For evenly scattered writes, a new key pays from here.
_PATCH_EIGHTHS = 3
# Reclamation may move a file again between the reading of its manifest and of the file.
_TRIES = 4


class Encoder:
    """A delta is the XOR with its key, which is always whole. So no read needs over two frames."""

    def __init__(
        self, backend: Backend, seed: int, *, store_format: int = 1, cipher: Cipher | None = None
    ) -> None:
        self._backend, self._seed, self._cipher = backend, seed, cipher
        # Until a patch needs the manifest, a key that has been packed gives way to a new one.
        self._reader = pages.PageReader(backend, Manifest(), seed, cipher)
        self._has_zstd_alone = store_format == 1
        # Whether what is to be quick gets the fastest codec, whatever that costs in size
        self.is_behind = False

    def _codecs(self, quick: bool) -> Codecs:
        if self._has_zstd_alone:
            return Codecs.ZSTD_QUICK if quick else Codecs.ZSTD_SMALL
        if not quick:
            return Codecs.SMALL
        return Codecs.FASTEST if self.is_behind else Codecs.QUICK

    def present_rows(self, entries: Entries, unit_size: int) -> Bytes:
        """Read units of the newest point or later, without holding up reclamation.

        Their frames are live, so they can only move. Raises Damaged.
        """
        has_data = entries["length"] > 0
        stored = maps.select(entries, has_data)
        for tries_left in reversed(range(_TRIES)):
            try:
                found = self._reader.read(stored, unit_size)
                break
            except Damaged:
                if not tries_left:
                    raise
                manifest = Manifest.read(self._backend)
                self._reader = pages.PageReader(self._backend, manifest, self._seed, self._cipher)
        if len(found) == len(entries):
            return found
        rows = np.zeros((len(entries), unit_size), np.uint8)
        rows[has_data] = found
        return rows

    def encode_changes(
        self, previous: Entries, rows: Bytes, segment: int, *, quick: bool, patched: bool = False
    ) -> tuple[Indexes, Entries, memoryview]:
        """Return which rows differ from `previous`, their entries, and the frames of those.

        The entries lack their units, and their positions count from the first frame. `patched`
        says that `present_rows` has just read the keys, however old they are.
        """
        is_delta = previous["key_length"] > 0
        key_positions = np.where(is_delta, previous["key_position"], previous["position"])
        key_lengths = np.where(is_delta, previous["key_length"], previous["length"])
        codecs = self._codecs(quick)
        style = Style(codecs, _PATCH_EIGHTHS, tries_every_key=True) if patched else Style(codecs)
        if not patched:
            key_lengths *= key_positions >= (segment + 1 - KEY_SEGMENTS) << pages.OFFSET_BITS
        with self._reader.sources(key_positions, key_lengths) as keys:
            results, data = choice.chosen().encode(rows, self._seed, previous["hash"], keys, style)

        entries, is_delta = maps.empty(len(rows)), results["outcome"] == Outcome.DELTA
        lengths = results["length"]
        if self._cipher:
            lengths = lengths + (lengths > 0) * np.uint32(SEAL_SIZE)
        entries["length"] = lengths
        entries["hash"] = results["hash"]
        entries["position"] = lengths.cumsum(dtype=np.int64) - lengths
        entries["key_position"] = key_positions * is_delta
        entries["key_length"] = key_lengths * is_delta
        (changed,) = results["outcome"].nonzero()
        return changed, maps.select(entries, changed), data

    def sealed(self, entries: Entries, frames: memoryview, position: int) -> memoryview:
        """Return what `encode_changes` gave as it is to be stored, once its position is known."""
        if not self._cipher:
            return frames
        lengths = entries["length"][entries["length"] > 0] - np.uint32(SEAL_SIZE)
        key = self._cipher.frame_key(position >> NONCE_POSITION_BITS)
        return choice.chosen().seal(frames, lengths, position, key)

    def encode(
        self, previous: Entries, rows: Bytes, segment: int, *, quick: bool
    ) -> tuple[Entries, bytes]:
        """Return an entry for every row, with its length and key, and the frames."""
        unknown = previous.copy()
        unknown["hash"] = 1
        _, entries, data = self.encode_changes(unknown, rows, segment, quick=quick)
        return entries, bytes(data)
