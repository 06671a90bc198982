"""Writing one store's points into another, each read back and checked, with their ids and times."""

import time
from collections.abc import Callable

import numpy as np

from consnap_agent.errors import Damaged
from consnap_agent.machine import DEVICES, EpochId, Identity, Instant, Region
from consnap_agent.reclaim import cataloguing
from consnap_agent.reclaim.workspace import Workspace
from consnap_agent.store import appending, maps
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Point
from consnap_agent.store.state import State
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer

# So much work may have to be done again after an interruption.
_COMMIT_SECONDS = 2
_KEPT_FIELDS = ("clock", "kind", "pause_ms", "duration_ms", "gap_ms", "ram_pages", "disk_bytes")


class _Records(appending.Journal):
    """Stands in for the journal, whose ids can have no gaps."""

    def __init__(self) -> None:
        self.waiting: list[Point] = []

    def check_fence(self) -> None:
        pass

    def resume(self, newest: Point | None) -> None:
        pass

    def append(self, point: Point) -> None:
        self.waiting.append(point)

    def close(self) -> None:
        pass


class Rewriter(Writer):
    def __init__(self, store: Store, vm: Identity) -> None:
        self._records = _Records()
        super().__init__(store, vm)
        self._workspace = Workspace(store, lambda size: None)
        self._workspace.sweep()
        # Of the other store's point that was written last
        self._source_state: State | None = None

    def _new_journal(self) -> appending.Journal:
        return self._records

    def _commit_records(self) -> None:
        if self._records.waiting:
            cataloguing.add(self._workspace, self._records.waiting)
            self._records.waiting = []

    def _stand_below(self, source: History, point: Point) -> Point | None:
        """Return its nearest ancestor that has been written."""
        ancestor = source.catalog.record(point.parent)
        if not (ancestor and self.parent and ancestor.id == self.parent.id):
            self._commit_records()
            with self._store.reading() as history:
                while ancestor and not history.catalog.record(ancestor.id):
                    ancestor = source.catalog.record(ancestor.parent)
                self.stand_on(history, ancestor and history.point(ancestor.id))
            self._source_state = None
        return ancestor

    def _put_entries(self, source: History, point: Point, region: Region, own: Entries) -> None:
        for units, rows in source.read(source.shape(point), region, own):
            first = self._first_unit(region, len(units))
            # A disk's deltas may rest on keys of any age, as they did.
            self._put_rows(units + first, rows, False, patched=region.kind == "disk")

    def _add(self, source: History, point: Point) -> None:
        ancestor, shape = self._stand_below(source, point), source.shape(point)
        is_step = bool(ancestor and self.parent and source.builds_on(point, ancestor))
        changes = source.changes(point, ancestor if is_step else None)
        if is_step and self._source_state:
            self._source_state.apply(changes)
        else:
            self._source_state = source.sparse_state(point)

        devices = source.devices(point, self._source_state.array)
        self.begin(
            Instant(EpochId(point.series, point.epoch), shape, point.taken_at, 0, "", devices, 0)
        )
        for region, span in shape.spans.items():
            if region != DEVICES:
                own = maps.within(changes, span)
                units = own["unit"].astype(np.int64) - span.start
                if is_step:
                    firsts = units[own["length"] == 0]
                    stops = firsts + 1
                else:
                    firsts, stops = np.r_[0, units + 1], np.r_[units, region.units]
                if len(runs := np.stack([firsts, stops - firsts], 1)[stops > firsts]):
                    self.put_zeroes(region, runs)
                self._put_entries(source, point, region, own)
        self._next_id = point.id
        kept = {name: getattr(point, name) for name in _KEPT_FIELDS}
        self._records.waiting[-1] = self.commit(time.monotonic_ns())._replace(**kept)

    def catch_up(
        self,
        source: History,
        on_damage: Callable[[Point, Damaged], None],
        tell: Callable[[Point], None],
    ) -> None:
        """Write the points that are newer than those here. `on_damage` may raise."""
        commit_at = time.monotonic() + _COMMIT_SECONDS
        for point in source.catalog.points(self._next_id - 1):
            try:
                self._add(source, point)
            except Damaged as error:
                self._commit_records()
                on_damage(point, error)
                self.recover()
                self._source_state = None
            tell(point)
            if time.monotonic() > commit_at:
                self._commit_records()
                commit_at = time.monotonic() + _COMMIT_SECONDS
        self._commit_records()
