"""What a transfer's pieces hold. Both ends check every byte against their own store's hashes."""

import dataclasses
import json
import struct
import time
from collections.abc import Callable, Iterator

import lz4.block
import numpy as np

from consnap_agent.errors import InvalidValue
from consnap_agent.formats import qcow2
from consnap_agent.machine import DEVICES, EpochId, Identity, Instant, Shape
from consnap_agent.service import point_disks
from consnap_agent.store import maps
from consnap_agent.store.history import History
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer

# The region's place in the shape, and the number of units. Their numbers and bytes follow.
_BATCH = struct.Struct("!II")
_UNIT = np.dtype(">i8")


def of_disk(history: History, point: Point, target: str) -> Iterator[bytes]:
    """A qcow2 image, so that holes cost nothing."""
    shape = history.shape(point)
    if not (region := point_disks.disks_by_target(shape).get(target)):
        raise InvalidValue(f"the point has no disk {target!r}; choose another")
    span = shape.spans[region]
    entries = history.sparse_state(point).with_data(span)
    batches = (rows for _, rows in history.read(shape, region, entries))
    yield from qcow2.stream(region.size, entries["unit"].astype(np.int64) - span.start, batches)


def of_point(history: History, point: Point, vm: Identity) -> Iterator[bytes]:
    """A description, the devices, and then all units that have data."""
    shape, state = history.shape(point), history.sparse_state(point)
    size = sum(int(maps.frames_of(part, 0)["length"].sum()) for part in state.parts())
    about = {"vm": dataclasses.asdict(vm), "shape": shape.to_json(), "taken_at": point.taken_at}
    yield json.dumps(about | {"stored_size": size}).encode()
    yield history.devices(point, state.array)
    for place, region in enumerate(shape.regions):
        if region != DEVICES:
            for units, rows in history.read(shape, region, state.with_data(shape.spans[region])):
                head = _BATCH.pack(place, len(units)) + units.astype(_UNIT).tobytes()
                yield head + lz4.block.compress(rows.tobytes())


def store_point(pieces: Iterator[bytes], store: Store, check_room: Callable[[int], None]) -> Point:
    """Add what `of_point` has given to a store of its own."""
    about, started = json.loads(next(pieces)), time.monotonic_ns()
    check_room(about["stored_size"])
    shape = Shape.from_json(about["shape"])
    with Writer(store, Identity(**about["vm"])) as writer:
        writer.begin(Instant(EpochId(0, 0), shape, about["taken_at"], 0, "", next(pieces), 0))
        for region in shape.regions:
            if region != DEVICES:
                writer.put_zeroes(region, np.array([[0, region.units]]))
        for piece in pieces:
            place, count = _BATCH.unpack_from(piece)
            units = np.frombuffer(piece, _UNIT, count, _BATCH.size)
            data = lz4.block.decompress(piece[_BATCH.size + units.nbytes :])
            rows = np.frombuffer(data, np.uint8).reshape(count, -1)
            writer.put(shape.regions[place], units.astype(np.int64), rows, quick=True)
        return writer.commit(started)
