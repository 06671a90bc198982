"""Maps: for each unit that has changed, where its bytes are and what they hash to."""

import bisect
import struct

import numpy as np
import numpy.typing as npt
import xxhash

from consnap_agent.errors import Damaged
from consnap_agent.keys.cipher import OVERHEAD, Cipher
from consnap_agent.machine import Shape
from consnap_agent.store import names
from consnap_agent.store.backend import Appender, Backend
from consnap_agent.store.records import Point

Entries = npt.NDArray[np.void]

# A unit of zeroes has length 0. Its position still tells when it became so.
# With a key, the frame is a delta: it is to be XORed with that one.
ENTRY = np.dtype(
    [
        ("unit", "<u4"),
        ("length", "<u4"),
        ("position", "<i8"),
        ("hash", "<u8", 2),
        ("key_position", "<i8"),
        ("key_length", "<u4"),
    ]
)
_OPAQUE = np.dtype((np.void, ENTRY.itemsize))
_CHECKSUM_SIZE = 8
_CONTEXT = struct.Struct("<QQq")
_IDS_OF_A_KEY_BITS = 20


def stored_size(count: int, cipher: Cipher | None = None) -> int:
    return count * ENTRY.itemsize + (OVERHEAD if cipher else _CHECKSUM_SIZE)


def empty(units: int = 0) -> Entries:
    """With `units`, a state: an entry for every unit, all zeroes and not yet resident."""
    return np.zeros(units, ENTRY)


def select(entries: Entries, which: npt.NDArray[np.generic]) -> Entries:
    """`entries[which]`, without NumPy's slow copying field by field."""
    chosen: Entries = entries.view(_OPAQUE)[which].view(ENTRY)  # type: ignore[index]
    return chosen


def put(entries: Entries, which: slice | npt.NDArray[np.generic], values: Entries) -> None:
    """The same for `entries[which] = values`."""
    entries.view(_OPAQUE)[which] = values.view(_OPAQUE)  # type: ignore[index]


def apply(state: Entries, entries: Entries) -> None:
    put(state, entries["unit"], entries)


def within(entries: Entries, span: slice) -> Entries:
    """Those of the entries, which are in order, whose units lie in a span."""
    units = entries["unit"]
    return entries[bisect.bisect_left(units, span.start) : bisect.bisect_left(units, span.stop)]


def with_data(entries: Entries) -> Entries:
    return select(entries, entries["length"] > 0)


def join(parts: list[Entries]) -> Entries:
    return np.concatenate([part.view(_OPAQUE) for part in (empty(), *parts)]).view(ENTRY)


def keys_of(entries: Entries) -> Entries:
    """For each entry, the whole frame that it rests on: its key, or else its own."""
    keys, is_delta = empty(len(entries)), entries["key_length"] > 0
    keys["unit"] = entries["unit"]
    for field in ("position", "length"):
        keys[field] = np.where(is_delta, entries[f"key_{field}"], entries[field])
    return keys


def frames_of(entries: Entries, since: int = 0) -> Entries:
    """The entries that have data, and those of their keys that lie at or after `since`."""
    keyed = (entries["key_length"] > 0) & (entries["key_position"] >= since)
    return join([with_data(entries), keys_of(select(entries, keyed))])


def merge(newest_first: list[Entries]) -> Entries:
    entries = join(newest_first)
    return select(entries, np.unique(entries["unit"], return_index=True)[1])


def covered_bytes(shape: Shape, entries: Entries, kind: str) -> int:
    """How much of the regions of one kind the entries, which are in order, stand for."""
    return sum(
        region.unit_size * len(within(entries, span))
        for region, span in shape.spans.items()
        if region.kind == kind
    )


def append(file: Appender, point_id: int, entries: Entries) -> None:
    data = entries.view(np.uint8).data
    file.append(data)
    file.append(xxhash.xxh3_64_digest(data, point_id))


def _sealed_as(point: Point) -> tuple[str, bytes]:
    """A purpose and a context, which no map of another instant or on another base has."""
    return f"maps {point.id >> _IDS_OF_A_KEY_BITS}", _CONTEXT.pack(
        point.id, point.base, point.taken_at
    )


def write(file: Appender, point: Point, entries: Entries, cipher: Cipher | None) -> int:
    """Return the map's offset, which `point` need not have yet."""
    offset = file.size
    if cipher:
        file.append(cipher.seal(entries.view(np.uint8).data, *_sealed_as(point)))
    else:
        append(file, point.id, entries)
    return offset


def _checked(data: bytes, point: Point, cipher: Cipher | None) -> bytes | memoryview | None:
    if cipher:
        return cipher.open(data, *_sealed_as(point))
    body, checksum = memoryview(data)[:-_CHECKSUM_SIZE], data[-_CHECKSUM_SIZE:]
    return body if xxhash.xxh3_64_digest(body, point.id) == checksum else None


def read(backend: Backend, point: Point, units: int, cipher: Cipher | None = None) -> Entries:
    name = names.numbered(names.INDEX, point.map_file)
    size = stored_size(point.map_count, cipher)
    try:
        data = backend.read(name, point.map_offset, size)
    except FileNotFoundError:
        raise Damaged(f"{name} is missing") from None
    if len(data) == size and (body := _checked(data, point, cipher)) is not None:
        entries = np.frombuffer(body, ENTRY)
        if not len(entries) or entries["unit"].max() < units:
            return entries
    raise Damaged(f"{name} is damaged")
