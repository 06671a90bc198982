"""Dropping points: each is merged into its children, in the index alone."""

import contextlib
from collections.abc import Callable

import numpy as np

from consnap_agent.errors import Damaged
from consnap_agent.machine import PAGE_SIZE, Indexes
from consnap_agent.reclaim.plan import Plan
from consnap_agent.store import maps, records
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Kind, Point, Records

# Stores the new map of a point whose row has its new base, and returns its file and offset.
PutMap = Callable[[int, Entries], tuple[int, int]]


def rows_of(table: Records, ids: np.ndarray[tuple[int, ...], np.dtype[np.uint64]]) -> Indexes:
    """Return the row of each id, or -1."""
    known = np.ascontiguousarray(table["id"])
    rows = np.minimum(np.searchsorted(known, ids), len(known) - 1)
    return np.where(known[rows] == ids, rows, -1)


class Merger:
    """Rewrites the plan's table in place. Afterwards `stays` and `changed` mark its rows."""

    def __init__(self, history: History, plan: Plan, put_map: PutMap) -> None:
        self._history = history
        self._table = table = plan.table
        self._keep = plan.keep
        self._put_map = put_map
        self._bases = rows_of(table, table["base"])
        self._sound_rows: set[int] = set()
        self.stays = self._rows_that_stay()

        hidden = self.stays & plan.dropped
        table["kind"][hidden] = Kind.HIDDEN
        self.changed = hidden | ~self.stays | self._carry_gaps(plan)

        parents = self._surviving_parents()
        parent_ids = np.where(parents >= 0, table["id"][parents], 0)
        orphaned = plan.keep & (parent_ids != table["parent"])
        baseless = plan.keep & (self._bases >= 0) & ~self.stays[self._bases]
        self.changed |= orphaned | baseless
        self._former_parents = rows_of(table, table["parent"])
        table["parent"][orphaned] = parent_ids[orphaned]

        for row in np.flatnonzero(orphaned | baseless).tolist():
            point = Point.of(table[row])
            # A point whose maps are unreadable is beyond mending, and `verify` goes on naming it.
            with contextlib.suppress(Damaged):
                if baseless[row]:
                    self._rebase(row, point, int(parents[row]))
                if orphaned[row]:
                    self._recount(row, point)

    def _chain(self, row: int) -> list[int]:
        chain = []
        while row >= 0:
            chain.append(row)
            row = int(self._bases[row])
        return chain

    def _rows_that_stay(self) -> np.ndarray[tuple[int, ...], np.dtype[np.bool_]]:
        stays = self._keep.copy()
        kept = np.flatnonzero(stays)
        # The writer may build its next map on any link of the newest point's chain.
        stays[self._chain(int(kept[-1]))] = True
        # The oldest full map is not copied forward until half of it has been replaced.
        *links, root = self._chain(int(kept[0]))
        counts = self._table["map_count"].astype(np.int64)
        stays[root] |= counts[links].sum() < counts[root] // 2
        return stays

    def _carry_gaps(self, plan: Plan) -> np.ndarray[tuple[int, ...], np.dtype[np.bool_]]:
        """A gap in the history stays on record, with the first point after it that is left."""
        kept = np.flatnonzero(plan.keep)
        before = np.where(plan.listed, self._table["gap_ms"], 0)
        gaps = np.maximum.reduceat(before, np.r_[0, kept[:-1] + 1])
        gaps[0] = 0
        changed = np.zeros(len(before), np.bool_)
        changed[kept] = gaps != before[kept]
        self._table["gap_ms"][kept] = gaps
        return changed

    def _surviving_parents(self) -> Indexes:
        parents = rows_of(self._table, self._table["parent"])
        # One more element, so that -1 leads to -1.
        nearest = np.r_[np.where(self._keep, np.arange(len(parents)), parents), -1]
        while not np.array_equal(further := nearest[nearest], nearest):
            nearest = further
        return np.asarray(nearest[parents])

    def _new_base(self, row: int, point: Point, parent: int) -> int:
        """The nearest ancestor that is left and is at least as high, or -1."""
        for link in self._chain(parent if parent >= 0 else int(self._bases[row])):
            if self.stays[link] and self._table["height"][link] >= point.height:
                base = Point.of(self._table[link])
                usable = self._history.continues(point, base) and self._is_readable(link)
                return link if usable else -1
        return -1

    def _is_readable(self, row: int) -> bool:
        """A sound point must not come to depend on a damaged map."""
        for link in self._chain(row):
            if link not in self._sound_rows:
                point = Point.of(self._table[link])
                if point.base and self._bases[link] < 0:
                    return False
                try:
                    self._history.map(point)
                except Damaged:
                    return False
                self._sound_rows.add(link)
        return True

    def _rebase(self, row: int, point: Point, parent: int) -> None:
        link = self._new_base(row, point, parent)
        base = Point.of(self._table[link]) if link >= 0 else None
        entries = self._history.changes(point, base)
        self._sound_rows.add(row)

        record = self._table[row]
        growth = maps.stored_size(len(entries)) - maps.stored_size(point.map_count)
        record["stored_bytes"] = max(point.stored_bytes + growth, 0)
        record["map_count"] = len(entries)
        record["base"] = base.id if base else 0
        record["height"] = point.height if base else records.FRESH_START
        record["map_file"], record["map_offset"] = self._put_map(point.id, entries)
        self._bases[row] = link

    def _merged_disk_bytes(self, row: int) -> int:
        """Those of a point, and of the dropped ones between it and the parent that is left."""
        total = int(self._table["disk_bytes"][row])
        while (row := int(self._former_parents[row])) >= 0 and not self._keep[row]:
            total += int(self._table["disk_bytes"][row])
        return total

    def _recount(self, row: int, point: Point) -> None:
        """A point's sizes are those of what it adds to its parent."""
        history, record = self._history, self._table[row]
        parent = history.catalog.record(point.parent)
        entries = history.changes(point, parent)
        frames = maps.frames_of(entries, parent.end if parent else 0)
        shape = history.shape(point)
        record["ram_pages"] = maps.covered_bytes(shape, entries, "ram") // PAGE_SIZE
        # Maps tell only of whole clusters, of which the points may have changed a part.
        covered = maps.covered_bytes(shape, entries, "disk")
        record["disk_bytes"] = min(covered, self._merged_disk_bytes(row)) if parent else covered
        map_size = maps.stored_size(int(record["map_count"]), history.cipher)
        record["stored_bytes"] = int(frames["length"].sum()) + map_size + records.SIZE
