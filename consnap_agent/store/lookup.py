"""Reading parts of a point, without the time and the memory that its whole state takes."""

import itertools
import threading
from collections.abc import Iterator

import numpy as np

from consnap_agent.errors import Damaged
from consnap_agent.machine import DEVICES, Bytes, Indexes, Region
from consnap_agent.store import maps
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store

# Merging maps of this size costs less than searching each of them at every read.
_SMALL_MAP = 2**15


class PointReader:
    """Safe for threads. The maps are read at the first use, which may raise Damaged."""

    def __init__(self, history: History, point: Point) -> None:
        self.history, self.point = history, point
        self.shape = history.shape(point)
        self._lock = threading.Lock()
        self._layers: list[Entries] = []

    def layers(self) -> list[Entries]:
        """Maps, the newest first. Those before the last have what changed lately."""
        with self._lock:
            if not self._layers:
                *recent, base = map(self.history.map, self.history.chain(self.point))
                for is_small, group in itertools.groupby(recent, lambda m: len(m) < _SMALL_MAP):
                    found = list(group)
                    self._layers += [maps.merge(found)] if is_small else found
                self._layers.append(base)
            return self._layers

    def with_data(self, within: slice) -> Entries:
        """As `State.with_data`."""
        parts = [part for layer in self.layers() if len(part := maps.within(layer, within))]
        if len(parts) > 1 and len(parts[-1]) == within.stop - within.start:
            # The usual case, which needs no sorting
            whole = parts.pop().view(np.uint8).copy().view(maps.ENTRY)
            for part in reversed(parts):
                maps.put(whole, part["unit"] - within.start, part)
            parts = [whole]
        return maps.with_data(parts[0] if len(parts) == 1 else maps.merge(parts))

    def entries(self, region: Region, first: int = 0, stop: int = 2**62) -> Entries:
        """Those that have data, among a region's units from `first` and below `stop`."""
        start = self.shape.spans[region].start
        return self.with_data(slice(start + first, start + min(stop, region.units)))

    def units(self, region: Region, entries: Entries) -> Indexes:
        """Their numbers within the region."""
        units: Indexes = entries["unit"].astype(np.int64) - self.shape.spans[region].start
        return units

    def rows(self, region: Region, entries: Entries) -> Iterator[tuple[Indexes, Bytes]]:
        return self.history.read(self.shape, region, entries)

    def read(self, region: Region, offset: int, size: int) -> bytes:
        """Return checked bytes, or raise Damaged."""
        first, skipped = divmod(offset, region.unit_size)
        stop = -(-(offset + size) // region.unit_size)
        data = np.zeros((stop - first, region.unit_size), np.uint8)
        for units, rows in self.rows(region, self.entries(region, first, stop)):
            data[units - first] = rows
        return data.reshape(-1)[skipped : skipped + size].tobytes()

    def devices(self) -> bytes:
        return self.read(DEVICES, 0, min(self.point.devices_size, DEVICES.size))


class FollowingReader(PointReader):
    """Its `read` needs no lock on the store, for it finds data again that reclamation has moved."""

    def __init__(self, store: Store, point_id: int) -> None:
        self._store = store
        with store.reading() as history:
            super().__init__(history, history.point(point_id))
            self.layers()

    def read(self, region: Region, offset: int, size: int) -> bytes:
        try:
            return super().read(region, offset, size)
        except Damaged:
            with self._store.reading() as self.history:
                return super().read(region, offset, size)
