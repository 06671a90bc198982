"""Serving a fill from a point: one thread sends what the guest waits for, and another the rest."""

import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures

import numpy as np

from consnap_agent.engines.base import Data, Zeroes
from consnap_agent.engines.cow_fill import Ending, FillChannel, Gap
from consnap_agent.errors import Damaged, ProtocolError
from consnap_agent.machine import Bytes, Indexes, Region, units_of_runs
from consnap_agent.store import maps, pages, sparse
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.maps import Entries
from consnap_agent.units import KIB

# The aligned stretch that is sent for one unit that the guest waits for
_READ_AHEAD = 256 * KIB
# The background pass looks up so many units at a time.
_WINDOW = 2**14
# The background pass stays out of the way while the devices are loaded.
_START_SECONDS = 0.05
_DISK_SECONDS = 0.001
_MAX_UNWRITTEN_CLUSTERS = 128
_MAX_HOT_PAGES = 2**15
_IDLE_SECONDS = 0.05


class _Absent:
    """A gap's units, and which of them have been sent out of turn."""

    def __init__(self, gap: Gap) -> None:
        runs = np.concatenate([np.empty((0, 2), np.int64), *gap.runs])
        self._firsts, self._stops = runs[:, 0].copy(), runs.sum(axis=1)
        if not (runs[:, 1].all() and (self._firsts[1:] >= self._stops[:-1]).all()):
            raise ProtocolError("QEMU's engine sent runs that are out of order")
        self.is_sent = sparse.zeros(int(self._stops.max(initial=0)), np.bool_)

    def within(self, first: int, stop: int) -> Indexes:
        rows = slice(self._stops.searchsorted(first, "right"), self._firsts.searchsorted(stop))
        if rows.stop == rows.start + 1:
            return np.arange(
                max(self._firsts[rows.start], first), min(self._stops[rows.start], stop)
            )
        firsts = np.maximum(self._firsts[rows], first)
        return units_of_runs(np.stack([firsts, np.minimum(self._stops[rows], stop) - firsts], 1))

    def windows(self) -> Iterator[Indexes]:
        first = 0
        while (row := self._stops.searchsorted(first, "right")) < len(self._stops):
            first = max(first, int(self._firsts[row]))
            yield self.within(first, first + _WINDOW)
            first += _WINDOW


class Filler:
    """Every unit is checked before it is sent. `damaged` has the entries that were not sound."""

    def __init__(
        self,
        reader: PointReader,
        channel: FillChannel,
        disk_names: Mapping[str, str],
        loads_disks: bool = True,
    ) -> None:
        """Unless it `loads_disks`, they get only what the guest asks for, and it never ends."""
        self._loads_disks = loads_disks
        self._reader, self._channel, self._disk_names = reader, channel, disk_names
        self._regions: list[Region] = []
        self._absent: list[_Absent] = []
        self._is_over = threading.Event()
        self._attend: Callable[[], None] = lambda: None
        self.damaged: list[Entries] = []
        # Why the store cannot be read just now
        self.trouble = ""

    def _region_of(self, gap: Gap) -> Region:
        for region in self._reader.shape.of_kind(gap.kind):
            renamed = self._disk_names.get(region.name) if gap.kind == "disk" else None
            if (renamed or region.name) == gap.name:
                return region
        raise ProtocolError(f"QEMU's engine lacks {gap.name!r:.80}, which the point does not have")

    def _read(self, batch: Entries, region: Region) -> Bytes:
        """A store that is away may come back, and the guest has nowhere else to turn."""
        while True:
            try:
                rows, self.trouble = self._reader.history.pages.read(batch, region.unit_size), ""
                return rows
            except OSError as error:
                self.trouble = error.strerror or str(error)
                if self._is_over.wait(_IDLE_SECONDS):
                    raise
            self._attend()

    def _send_data(self, index: int, entries: Entries) -> None:
        region, reader = self._regions[index], self._reader
        for batch in pages.batches(entries, region.unit_size):
            try:
                rows = self._read(batch, region)
            except Damaged:
                self.damaged.append(bad := reader.history.pages.damaged(batch, region.unit_size))
                if len(bad):
                    runs = Zeroes.of(region, np.sort(reader.units(region, bad))).runs
                    self._channel.send_broken(index, runs)
                self._send_data(index, maps.select(batch, ~np.isin(batch["unit"], bad["unit"])))
            else:
                self._channel.send(Data(region, reader.units(region, batch), rows), self._regions)

    def _send_zeroes(self, index: int, units: Indexes) -> Entries:
        """Send those of the ascending units that hold zeroes, and return the others' entries."""
        region, first = self._regions[index], int(units[0])
        entries = self._reader.entries(region, first, int(units[-1]) + 1)
        is_left = np.zeros(int(units[-1]) + 1 - first, np.bool_)
        is_left[units - first] = True
        with_data = self._reader.units(region, entries) - first
        entries = maps.select(entries, is_left[with_data])
        if len(entries) < len(units):
            is_left[with_data] = False
            self._channel.send(Zeroes.of(region, is_left.nonzero()[0] + first), self._regions)
        return entries

    def _serve(self, index: int, first: int, count: int) -> None:
        absent, step = self._absent[index], max(_READ_AHEAD // self._regions[index].unit_size, 1)
        stop = min(first + count, len(absent.is_sent))
        # What was sent before is on its way.
        for start in range(first - first % step, stop, _WINDOW):
            units = absent.within(start, min(start + _WINDOW, stop + -stop % step))
            if len(units := units[~absent.is_sent[units]]):
                absent.is_sent[units] = True
                self._send_data(index, self._send_zeroes(index, units))

    def _hot_units(self, index: int) -> Iterator[Indexes]:
        """What the guest wrote just before the point, it is likely to use just after it."""
        region, reader = self._regions[index], self._reader
        span = reader.shape.spans[region]
        recent = maps.join([maps.within(layer, span) for layer in reader.layers()[:-1][:1]])
        latest = maps.select(recent, np.argsort(recent["position"])[-_MAX_HOT_PAGES:])
        hot = np.sort(reader.units(region, latest))
        for units in np.split(hot, np.flatnonzero(np.diff(hot // _WINDOW)) + 1) if len(hot) else ():
            yield np.intersect1d(units, self._absent[index].within(units[0], units[-1] + 1), True)

    def _pass_over(self, index: int, units: Indexes) -> Iterator[None]:
        region, is_sent = self._regions[index], self._absent[index].is_sent
        if not len(units := units[~is_sent[units]]):
            return
        entries = self._send_zeroes(index, units)
        count = pages.batch_units(region.unit_size)
        while len(entries):
            batch, entries = entries[:count], entries[count:]
            own = self._reader.units(region, batch)
            self._send_data(index, maps.select(batch, ~is_sent[own]))
            is_sent[own] = True
            yield
        yield

    def _background(self) -> Iterator[None]:
        order = sorted(range(len(self._regions)), key=lambda i: self._regions[i].kind != "ram")
        for index in order:
            for units in self._hot_units(index) if self._regions[index].kind == "ram" else ():
                yield from self._pass_over(index, units)
        for index in order:
            if self._loads_disks or self._regions[index].kind == "ram":
                for units in self._absent[index].windows():
                    yield from self._pass_over(index, units)

    def _run_background(self) -> None:
        steps, pause = self._background(), _START_SECONDS
        while not self._is_over.wait(pause):
            is_free = self._channel.unwritten_clusters <= _MAX_UNWRITTEN_CLUSTERS
            if is_free and next(steps, False) is not None:
                return
            pause = 0 if is_free else _DISK_SECONDS

    def run(self, attend: Callable[[], None]) -> Ending:
        """`attend` is called often, and may raise to give up."""
        channel, self._attend = self._channel, attend
        while not (channel.is_greeted or channel.ending):
            attend()
            channel.receive(_IDLE_SECONDS)
        self._regions = list(map(self._region_of, channel.gaps))
        self._absent = list(map(_Absent, channel.gaps))
        with futures.ThreadPoolExecutor(1) as pool:
            background = pool.submit(self._run_background)
            try:
                while not channel.ending:
                    attend()
                    if background.done():
                        background.result()
                    wanted, channel.wanted = channel.wanted, []
                    for index, runs in wanted:
                        for first, count in runs.tolist():
                            self._serve(index, first, count)
                    channel.receive(_IDLE_SECONDS)
            finally:
                self._is_over.set()
        return channel.ending
