"""A point's record: 128 bytes, whose arrival in the journal commits the point."""

import enum
from typing import Any, NamedTuple, Self

import numpy as np
import numpy.typing as npt
import xxhash

from consnap_agent.keys.cipher import Cipher

Records = npt.NDArray[np.void]

# A point of this height has a full map, which still tells when each unit became zero.
MAX_HEIGHT = 5
# A full map that does not, such as the first after a change of layout. No map may span it.
FRESH_START = 6


class Kind(enum.IntEnum):
    TIMED = 0
    # No longer a point: kept only because other maps build on its map.
    HIDDEN = 1
    # The VM as it was just before a rewind, and just after it
    SAFETY = 2
    REWIND = 3


RECORD = np.dtype(
    [
        ("id", "<u8"),
        ("parent", "<u8"),
        ("base", "<u8"),
        ("taken_at", "<i8"),
        ("clock", "<i8"),
        ("end", "<u8"),
        ("shape", "<u8"),
        ("series", "<u8"),
        ("disk_bytes", "<u8"),
        ("stored_bytes", "<u8"),
        ("ram_pages", "<u4"),
        ("epoch", "<u4"),
        ("map_file", "<u4"),
        ("map_offset", "<u4"),
        ("map_count", "<u4"),
        ("devices_size", "<u4"),
        ("pause_ms", "<f4"),
        ("duration_ms", "<f4"),
        ("gap_ms", "<f4"),
        ("height", "u1"),
        ("kind", "u1"),
        ("reserved", "<u2"),
        ("checksum", "<u8"),
    ]
)
SIZE = RECORD.itemsize


class Point(NamedTuple):
    """One record, field for field; docs/store-format.md explains them. Id 0 means none."""

    id: int
    parent: int
    base: int
    taken_at: int
    clock: int
    end: int
    shape: int
    series: int
    disk_bytes: int
    stored_bytes: int
    ram_pages: int
    epoch: int
    map_file: int
    map_offset: int
    map_count: int
    devices_size: int
    pause_ms: float
    duration_ms: float
    gap_ms: float
    height: int
    kind: int

    @classmethod
    def of(cls, record: Any) -> Self:
        return cls._make(record.item()[:-2])

    def to_record(self) -> Records:
        return np.array([(*self, 0, 0)], RECORD)


def height_of(point_id: int) -> int:
    """Each height is an eighth as common as the one below, whichever points are dropped."""
    bits: int = xxhash.xxh3_64_intdigest(point_id.to_bytes(8, "little")) | 8**MAX_HEIGHT
    return ((bits & -bits).bit_length() - 1) // 3


def _checksums(records: Records, cipher: Cipher | None) -> npt.NDArray[np.uint64]:
    bodies = records.view(np.uint8).reshape(-1, SIZE)[:, :-8]
    checksum = cipher.tag if cipher else xxhash.xxh3_64_intdigest
    return np.fromiter(map(checksum, bodies), np.uint64, len(records))


def encode(records: Records, cipher: Cipher | None = None) -> bytes:
    sealed = records.copy()
    sealed["checksum"] = _checksums(sealed, cipher)
    return sealed.tobytes()


def decode(data: bytes) -> Records:
    """Leaves out a partial last record, and checks nothing."""
    return np.frombuffer(data, RECORD, len(data) // SIZE)


def sound(records: Records, cipher: Cipher | None = None) -> npt.NDArray[np.bool_]:
    """Beside the checksum: links must point backwards, so that following them always ends."""
    mask: npt.NDArray[np.bool_] = (
        (records["checksum"] == _checksums(np.ascontiguousarray(records), cipher))
        & (records["parent"] < records["id"])
        & (records["base"] < records["id"])
        & (records["kind"] <= max(Kind))
    )
    for field in ("id", "end", "taken_at", "clock", "stored_bytes"):
        mask &= (records[field] >= 0) & (records[field] <= 2**62)
    for field in ("pause_ms", "duration_ms", "gap_ms"):
        mask &= np.isfinite(records[field])
    return mask
