"""Adding a store's points to its copy. Frames keep their positions, and go unopened."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from consnap_agent.copies.draft import Draft
from consnap_agent.errors import Damaged, UnknownPoint
from consnap_agent.machine import PAGE_SIZE, Shape
from consnap_agent.reclaim import cataloguing
from consnap_agent.reclaim.workspace import Workspace
from consnap_agent.store import claims, damage, documents, maps, names, pages, records
from consnap_agent.store.backend import Appender
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Kind, Point
from consnap_agent.store.store import Store
from consnap_agent.units import MIB

_T = TypeVar("_T")

# So much work may have to be done again after an interruption.
COMMIT_SECONDS = 30
_INDEX_FILE_SIZE = 8 * MIB
_BATCH_SIZE = MIB


def in_batches(frames: Entries) -> Iterator[Entries]:
    if len(frames):
        full = np.cumsum(frames["length"], dtype=np.int64) // _BATCH_SIZE
        yield from np.split(frames, np.flatnonzero(np.diff(full)) + 1)


def by_position(frames: Entries) -> Entries:
    return maps.select(frames, np.unique(frames["position"], return_index=True)[1])


@dataclasses.dataclass(frozen=True)
class _Step:
    """What leads to a point from its nearest ancestor in the copy, or from nothing."""

    point: Point
    shape: Shape
    parent: Point | None
    is_full: bool
    entries: Entries


class Adder:
    """For one round. `finish` commits what is left."""

    # The store, as it was last seen
    _history: History

    def __init__(self, source: Store, draft: Draft, tell: Callable[[Point], None]) -> None:
        self.added: list[int] = []
        self.damaged: list[int] = []
        self._source, self._draft, self._tell = source, draft, tell
        self._workspace = Workspace(draft.as_store(), lambda size: None)
        self._copy = self._workspace.snapshot()
        self._waiting: dict[int, Point] = {}
        self._index: tuple[int, Appender] | None = None
        self._open_index, self._last_hold = contextlib.ExitStack(), contextlib.ExitStack()
        self._bad_positions = np.empty(0, np.int64)
        self._commit_at = time.monotonic() + COMMIT_SECONDS

    def close(self) -> None:
        self._last_hold.close()

    def _copied(self, point_id: int) -> Point | None:
        return self._waiting.get(point_id) or self._copy.catalog.record(point_id)

    def _step_to(self, history: History, point: Point) -> _Step:
        parent, gap_ms = None, point.gap_ms
        # One that was pinned late lies between others, and stands alone.
        ancestor = history.catalog.record(point.parent * (point.id > self._copy.catalog.last_id))
        while ancestor and not parent:
            if (found := self._copied(ancestor.id)) and found.kind != Kind.HIDDEN:
                parent = found
            else:
                gap_ms = max(gap_ms, ancestor.gap_ms)
                ancestor = history.catalog.record(ancestor.parent)
        is_full = not (parent and history.builds_on(point, parent))
        entries = history.changes(point, None if is_full else parent)
        point = point._replace(gap_ms=gap_ms if parent else 0)
        return _Step(point, history.shape(point), parent, is_full, entries)

    def _from_source(self, read: Callable[[pages.PageReader], _T]) -> _T:
        """An upload may take hours, and reclamation may move the point's data meanwhile."""
        try:
            return read(self._history.pages)
        except Damaged:
            with self._source.reading() as self._history:
                return read(self._history.pages)

    def _check(self, shape: Shape, entries: Entries) -> None:
        """No damage gets into the copy, where later points would inherit it."""
        entries = maps.select(entries, np.argsort(entries["unit"]))
        for region, span in shape.spans.items():
            for batch in pages.batches(maps.within(entries, span), size := region.unit_size):
                try:
                    self._from_source(lambda reader: reader.read(batch, size))  # noqa: B023
                except Damaged:
                    bad = maps.frames_of(self._history.pages.damaged(batch, size))
                    self._bad_positions = np.union1d(self._bad_positions, bad["position"])
                    raise

    def _send_frames(self, step: _Step) -> None:
        entries = maps.with_data(step.entries)
        frames = by_position(
            maps.frames_of(entries, 0 if step.is_full or not step.parent else step.parent.end)
        )
        frames = maps.select(frames, self._draft.lacks(frames))
        if np.isin(frames["position"], self._bad_positions).any():
            raise Damaged("it shares the damage of an earlier point")

        # A unit is checked before the first of its frames is sent.
        is_key_first = (entries["key_length"] > 0) & np.isin(
            entries["key_position"], frames["position"]
        )
        firsts = np.where(is_key_first, entries["key_position"], entries["position"])
        order = np.flatnonzero(np.isin(firsts, frames["position"]))
        order = order[np.argsort(firsts[order])]
        firsts, checked = firsts[order], 0
        for batch in in_batches(frames):
            due = int(firsts.searchsorted(batch["position"][-1], "right"))
            self._check(step.shape, maps.select(entries, order[checked:due]))
            checked = due
            self._draft.add_frames(batch, self._from_source(lambda r: r.frames(batch)))  # noqa: B023
            self._commit_if_due()

    def _map_of(self, step: _Step) -> tuple[Point | None, Entries]:
        """Return its base in the copy, and what has changed since that."""
        link, parts = None if step.is_full else step.parent, [step.entries]
        while link and link.height < step.point.height:
            parts.append(maps.read(self._draft, link, step.shape.units, self._copy.cipher))
            if not (link := self._copied(link.base)):
                raise Damaged("a record of the copy is missing")
        return link, maps.merge(parts) if parts[1:] else step.entries

    def _record(self, step: _Step) -> None:
        try:
            base, entries = self._map_of(step)
        except Damaged:
            with self._source.reading() as history:
                base, entries = None, history.changes(history.point(step.point.id), None)
        since, cipher = step.parent.end if step.parent else 0, self._copy.cipher
        own = maps.select(step.entries, step.entries["position"] >= since)
        data_bytes = int(maps.frames_of(own, since)["length"].sum())
        point = step.point._replace(
            parent=step.parent.id if step.parent else 0,
            base=base.id if base else 0,
            height=step.point.height if base else records.FRESH_START,
            map_count=len(entries),
            ram_pages=maps.covered_bytes(step.shape, own, "ram") // PAGE_SIZE,
            disk_bytes=maps.covered_bytes(step.shape, own, "disk"),
            stored_bytes=data_bytes + maps.stored_size(len(entries), cipher) + records.SIZE,
        )
        if not self._draft.exists(name := names.shape(point.shape)):
            documents.write(self._draft, name, documents.read(self._source.backend, name) or {})
        if not self._index or self._index[1].size >= _INDEX_FILE_SIZE:
            self._open_index.close()
            self._index = self._open_index.enter_context(self._workspace.new_file(names.INDEX))
        number, file = self._index
        offset = maps.write(file, point, entries, cipher)
        self._waiting[point.id] = point._replace(map_file=number, map_offset=offset)

    def add(self, point_id: int) -> None:
        """Unless it has been dropped since it was chosen, or is damaged."""
        with contextlib.ExitStack() as hold, contextlib.suppress(UnknownPoint):
            hold.enter_context(self._source.holding(point_id))
            try:
                with self._source.reading() as self._history:
                    step = self._step_to(self._history, self._history.point(point_id))
                self._send_frames(step)
                self._record(step)
            except Damaged:
                self.damaged.append(point_id)
                return
            self.added.append(point_id)
            # The next point builds on this one.
            self._last_hold.close()
            self._last_hold = hold.pop_all()
            self._tell(step.point)
        self._commit_if_due()

    def _commit_if_due(self) -> None:
        """Frames that no point has yet are committed too, so that no one sends them again."""
        if time.monotonic() > self._commit_at:
            self._commit()

    def _claim(self, *points: Point | None) -> None:
        claim = claims.Claim(
            self._draft.target.address.place, {p.id: p.taken_at for p in points if p}
        )
        if claim.points and claim not in claims.read_all(self._source.backend):
            # Without it, a later round may have to send a full map, or begin a new copy.
            with contextlib.suppress(OSError):
                claims.write(self._source.backend, claim)

    def _commit(self) -> None:
        self._open_index.close()
        self._index, before = None, self._copy.catalog.newest()
        if self._waiting:
            cataloguing.add(self._workspace, list(self._waiting.values()))
            self._waiting, self._copy = {}, self._workspace.snapshot()
            self._draft.renew_locks()
            self._note_first_lock()
        self._copy_pins()
        self._claim(before, newest := self._copy.catalog.newest())
        self._draft.commit()
        self._claim(newest)
        self._commit_at = time.monotonic() + COMMIT_SECONDS

    def _note_first_lock(self) -> None:
        terms = self._draft.contents.terms
        if terms.lock:
            earlier = [
                each for each in terms.first_locks if time.time_ns() < each[1] < terms.locked_until
            ]
            lapsed = [each for each in terms.first_locks if each[1] <= time.time_ns()][-1:]
            terms.first_locks = [
                *lapsed,
                *earlier,
                [self._copy.catalog.last_id, terms.locked_until],
            ]

    def _copy_pins(self) -> None:
        """A pin stays in the copy until its point is unpinned in the store."""
        source = self._source.backend
        pinned = names.numbered_sizes(source, names.PINS)
        for point_id in pinned.keys() | names.numbered_sizes(self._draft, names.PINS).keys():
            name, point = names.numbered(names.PINS, point_id), self._copied(point_id)
            pin = documents.read_single(source, name) if point_id in pinned else None
            if pin is None or not point or point.kind == Kind.HIDDEN:
                self._draft.delete(name)
            else:
                self._draft.replace(name, documents.encode(pin))

    def finish(self) -> None:
        self._commit()
        if len(self._bad_positions):
            with contextlib.suppress(OSError):
                damage.report(self._source.backend, self._bad_positions)
