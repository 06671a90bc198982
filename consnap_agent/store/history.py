"""Reading a store: its points, and the state of each."""

import functools
from collections.abc import Iterator

import numpy as np

from consnap_agent.errors import Damaged, UnknownPoint
from consnap_agent.keys.cipher import Cipher
from consnap_agent.machine import DEVICES, Bytes, Indexes, Region, Shape
from consnap_agent.store import maps, pages, records, shapes
from consnap_agent.store.backend import Backend
from consnap_agent.store.catalog import Catalog
from consnap_agent.store.manifest import Manifest
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Kind, Point
from consnap_agent.store.state import State


class History:
    """The store as it stood at one moment. Get one from `Store.reading`."""

    def __init__(self, backend: Backend, seed: int, cipher: Cipher | None = None) -> None:
        self.backend = backend
        self.cipher = cipher
        self.manifest = Manifest.read(backend)
        self.catalog = Catalog(backend, self.manifest, cipher)
        self.pages = pages.PageReader(backend, self.manifest, seed, cipher)
        self._shape = functools.lru_cache(maxsize=16)(lambda key: shapes.read(backend, key, cipher))

    def point(self, point_id: int) -> Point:
        point = self.catalog.record(point_id)
        if not point or point.kind == Kind.HIDDEN:
            raise UnknownPoint(f"there is no point {point_id}; `consnap points` lists them")
        return point

    def shape(self, point: Point) -> Shape:
        return self._shape(point.shape)

    def map(self, point: Point) -> Entries:
        return maps.read(self.backend, point, self.shape(point).units, self.cipher)

    def chain(self, point: Point, after: int = 0) -> list[Point]:
        """The records whose maps make up a point, newest first, down to but not `after`."""
        chain = [point]
        while chain[-1].base > after:
            base = self.catalog.record(chain[-1].base)
            if not base or (
                base.shape != point.shape and self.shape(base).regions != self.shape(point).regions
            ):
                raise Damaged(f"the record of point {chain[-1].base} is missing or damaged")
            chain.append(base)
        return chain

    def sparse_state(self, point: Point) -> State:
        state = State(self.shape(point).units)
        for link in reversed(self.chain(point)):
            state.apply(self.map(link))
        return state

    def data_size(self, point: Point) -> int:
        """The bytes of its pages and clusters that are not all zeroes."""
        state = self.sparse_state(point)
        return sum(
            len(entries) * region.unit_size
            for region, span in self.shape(point).spans.items()
            for entries in state.parts(span)
        )

    def state(self, point: Point) -> Entries:
        """Return an entry for every unit of a point. Going through them all may take long."""
        return self.sparse_state(point).array

    def continues(self, point: Point, since: Point) -> bool:
        """Whether no fresh start lies between a point and one of its ancestors."""
        return self.chain(point, since.id)[-1].height != records.FRESH_START

    def builds_on(self, point: Point, since: Point) -> bool:
        """Whether its `changes` since an ancestor are sure to be all. A full map may hide some."""
        return bool(self.chain(point, since.id)[-1].base)

    def changes(self, point: Point, since: Point | None) -> Entries:
        """Return the entries of a point that are newer than one of its ancestors, in order.

        Those of units that have become zero are all there only if it `continues` that ancestor.
        """
        if not since:
            return self.sparse_state(point).with_data()
        recent = (self.map(link) for link in self.chain(point, since.id))
        return maps.merge([maps.select(m, m["position"] >= since.end) for m in recent])

    def owned_frames(self, point: Point) -> Entries:
        """The frames that a point holds and its parent does not."""
        parent = self.catalog.record(point.parent)
        return maps.frames_of(self.changes(point, parent), parent.end if parent else 0)

    def read(
        self, shape: Shape, region: Region, entries: Entries
    ) -> Iterator[tuple[Indexes, Bytes]]:
        """Yield the units and the checked bytes of those of a region's entries that have data."""
        for batch in self.pages.batches(entries, region.unit_size):
            yield (
                batch["unit"].astype(np.int64) - shape.spans[region].start,
                self.pages.read(batch, region.unit_size),
            )

    def devices(self, point: Point, state: Entries) -> bytes:
        shape = self.shape(point)
        count = -(-min(point.devices_size, DEVICES.size) // DEVICES.unit_size)
        data = np.zeros((count, DEVICES.unit_size), np.uint8)
        for indexes, rows in self.read(shape, DEVICES, state[shape.spans[DEVICES]][:count]):
            data[indexes] = rows
        return data.tobytes()[: point.devices_size]
