"""The table at an object's end: which runs of frames it has, and where."""

from typing import NamedTuple, Self

import numpy as np

from consnap_agent.copies import packing
from consnap_agent.errors import Damaged
from consnap_agent.keys.cipher import Cipher
from consnap_agent.machine import Indexes


class Extents(NamedTuple):
    """In the order of their positions."""

    positions: Indexes
    lengths: Indexes
    offsets: Indexes

    @classmethod
    def of(cls, frames: Indexes) -> Self:
        """From rows of position, length and offset. Frames that follow one another are joined."""
        positions, lengths, offsets = frames[np.argsort(frames[:, 0])].T
        follows = (np.diff(positions) == lengths[:-1]) & (np.diff(offsets) == lengths[:-1])
        firsts = np.flatnonzero(np.r_[True, ~follows])
        return cls(positions[firsts], np.add.reduceat(lengths, firsts), offsets[firsts])

    def pack(self, cipher: Cipher | None, name: str) -> bytes:
        """Each start counts from the end of the run before, and byte planes compress well."""
        gaps = [np.r_[s[0], np.diff(s) - self.lengths[:-1]] for s in (self.positions, self.offsets)]
        planes = np.array([self.lengths, *gaps], "<i8").view(np.uint8).reshape(-1, 8).T
        return packing.pack(planes.tobytes(), cipher, name.encode())

    @classmethod
    def unpack(cls, packed: bytes, cipher: Cipher | None, name: str) -> Self:
        data = np.frombuffer(packing.unpack(packed, cipher, name.encode(), name), np.uint8)
        if not len(data) or len(data) % 24:
            raise Damaged(f"{name} is damaged")
        lengths, *gaps = data.reshape(8, -1).T.copy().view("<i8").reshape(3, -1)
        positions, offsets = (np.cumsum(each + lengths) - lengths for each in gaps)
        return cls(positions, lengths, offsets)

    def find(self, positions: Indexes, lengths: Indexes) -> Indexes:
        """Return each frame's offset, or -1."""
        run = self.positions.searchsorted(positions, "right") - 1
        within = positions - self.positions[run]
        is_here = (run >= 0) & (within + lengths <= self.lengths[run])
        return np.where(is_here, self.offsets[run] + within, -1)
