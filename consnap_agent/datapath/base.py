"""What both data paths offer. Each call does a whole batch of units, one to a row."""

import abc
import dataclasses
import enum
from typing import ClassVar, Self

import numpy as np
import numpy.typing as npt

from consnap_agent.machine import Bytes, Indexes
from consnap_agent.units import MIB

Hashes = npt.NDArray[np.uint64]
Lengths = npt.NDArray[np.uint32]
Mask = npt.NDArray[np.bool_]
Results = npt.NDArray[np.void]

IN_MEMORY = -1
MAX_FRAME_SIZE = 2 * MIB
# Where a frame is. A length of 0 stands for none.
PLACE = np.dtype([("offset", "=i8"), ("fd", "=i4"), ("length", "=u4")])
RESULT = np.dtype([("hash", "<u8", 2), ("length", "=u4"), ("outcome", "=u4")])

# A sealed frame is a salt, the cipher text and a tag. Its nonce is the salt and the low bits of its
# position. The other bits, its group, choose the key.
SALT_SIZE, TAG_SIZE, KEY_SIZE = 7, 16, 32
SEAL_SIZE = SALT_SIZE + TAG_SIZE
NONCE_POSITION_BITS = 40
SEAL_KEY = np.dtype([("group", "=i8"), ("bytes", f"V{KEY_SIZE}")])


class Outcome(enum.IntEnum):
    UNCHANGED = 0
    ZEROES = 1
    WHOLE = 2
    DELTA = 3


class Codecs(enum.IntEnum):
    """What to choose a frame's codec by. Store format 1 has zstd alone."""

    SMALL = 0
    QUICK = 1
    ZSTD_SMALL = 2
    ZSTD_QUICK = 3
    FASTEST = 4

    @property
    def is_quick(self) -> bool:
        return self not in (Codecs.SMALL, Codecs.ZSTD_SMALL)


@dataclasses.dataclass(frozen=True)
class Style:
    codecs: Codecs
    # The most that a delta may take, in eighths of its key
    delta_eighths: int = 7
    # Otherwise keys may be passed over while none of them gives a delta.
    tries_every_key: bool = False


@dataclasses.dataclass(frozen=True)
class Seals:
    """What opens sealed frames: the position of each, and the key of each group."""

    positions: Indexes
    keys: dict[int, bytes] = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True)
class Sources:
    """A place for each row: in an open file, or in `memory`. None of it is trusted."""

    places: npt.NDArray[np.void]
    memory: bytes = b""
    seals: Seals | None = None

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.zeros(count, PLACE))


def frame_room(unit_size: int) -> int:
    return unit_size + unit_size // 128 + 128


class DataPath(abc.ABC):
    """Safe in several threads at once. A file that cannot be read raises OSError."""

    name: ClassVar[str]
    # If not, every place must be in memory.
    reads_files: ClassVar[bool]

    @abc.abstractmethod
    def identify(self, rows: Bytes, seed: int) -> Hashes:
        """Return the hashes as maps have them: 0 for a row of zeroes."""

    @abc.abstractmethod
    def encode(
        self, rows: Bytes, seed: int, known: Hashes, keys: Sources, style: Style
    ) -> tuple[Results, memoryview]:
        """Return what became of each row, and the frames of those that are not as `known`.

        A key that cannot be read is done without.
        """

    @abc.abstractmethod
    def decode(
        self, frames: Sources, keys: Sources, hashes: Hashes | None, seed: int, rows: Bytes
    ) -> Mask:
        """Fill the rows, which may lie apart. Return which are unreadable, or not as `hashes`."""

    @abc.abstractmethod
    def gather(self, frames: Sources) -> tuple[Mask, bytes]:
        """Return which frames are missing, and the others joined and unopened."""

    @abc.abstractmethod
    def seal(self, frames: memoryview, lengths: Lengths, position: int, key: bytes) -> memoryview:
        """Seal joined frames, which are to follow one another from `position` in one group."""
