"""Thinning a copy, and giving back the space of what it no longer needs."""

import contextlib
import time
from collections.abc import Iterator
from concurrent import futures

import numpy as np

from consnap_agent.copies import adding, heads
from consnap_agent.copies.contents import OBJECT_NAME, OBJECTS
from consnap_agent.copies.draft import Draft, lock_span
from consnap_agent.copies.targets import base
from consnap_agent.copies.targets.base import Stored, Target
from consnap_agent.errors import CopyFailed, Damaged
from consnap_agent.machine import Indexes
from consnap_agent.reclaim.merge import rows_of
from consnap_agent.reclaim.plan import make_plan
from consnap_agent.reclaim.retention import Retention
from consnap_agent.reclaim.thinning import Thinning
from consnap_agent.reclaim.workspace import Workspace
from consnap_agent.store import maps, pins
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Kind, Records

# Dead data may amount to this share of the live. Less would cost more uploads.
SLACK = 1.0


def _stretches(table: Records) -> Indexes:
    """What a point holds and its parent does not lies between their two ends."""
    ends, parents = table["end"].astype(np.int64), rows_of(table, table["parent"])
    return np.stack([np.where(parents >= 0, ends[parents], 0), ends], 1)


def _overlapping(stretches: Indexes, others: Indexes) -> Indexes:
    """Return the rows of those that meet any of the others."""
    begun = np.sort(others[:, 0]).searchsorted(stretches[:, 1])
    ended = np.sort(others[:, 1]).searchsorted(stretches[:, 0], "right")
    return np.flatnonzero(begun > ended)


class _Compaction:
    def __init__(self, draft: Draft, history: History) -> None:
        self._draft, self._history, self._pieces = draft, history, draft.contents.pieces
        table = history.catalog.all_records()
        listed = table["kind"] != Kind.HIDDEN
        self._ids, self._stretches = table["id"][listed], _stretches(table)[listed]

    def _spans(self, pieces: list[str]) -> Indexes:
        spans = [(self._pieces[name].low, self._pieces[name].high) for name in pieces]
        return np.array(spans, np.int64).reshape(-1, 2)

    def _live_frames(self, pieces: list[str]) -> Iterator[tuple[str, Entries]]:
        """Two branches may both yield what a dropped ancestor stored. Raises Damaged."""
        if not all(map(self._draft.is_readable, pieces)):
            raise Damaged("an object's table is damaged")
        wanted = set(pieces)
        for point_id in self._ids[_overlapping(self._stretches, self._spans(pieces))].tolist():
            frames = self._history.owned_frames(self._history.point(point_id))
            for name, rows, _ in self._draft.locate(
                frames["position"], frames["length"].astype("i8")
            ):
                if name in wanted:
                    yield name, maps.select(frames, rows)

    def measure(self, dropped: Indexes) -> None:
        """Frames beyond the newest point are those of one whose upload was cut short."""
        names = [
            name for name, piece in self._pieces.items() if 0 < piece.high <= self._stretches[-1, 1]
        ]
        stale = [names[row] for row in _overlapping(self._spans(names), dropped)]
        live = dict.fromkeys(filter(self._draft.is_readable, stale), 0)
        for name, frames in self._live_frames(list(live)):
            live[name] += int(frames["length"].sum())
        for name, size in live.items():
            piece = self._pieces[name]
            self._pieces[name] = piece._replace(live_bytes=min(size, piece.frame_bytes))

    def _emptiest(self) -> list[str]:
        """The empty objects, and as many more as brings the dead data within the slack."""
        live = {name: piece.live_bytes for name, piece in self._pieces.items()}
        for span in self._draft.contents.files.values():
            if span.piece in live:
                live[span.piece] += span.size
        dead = {name: piece.table_offset - live[name] for name, piece in self._pieces.items()}
        excess, chosen = sum(dead.values()) - SLACK * sum(live.values()), []
        for name in sorted(live, key=lambda name: live[name] / max(self._pieces[name].size, 1)):
            if live[name] and excess <= 0:
                break
            chosen.append(name)
            excess -= dead[name]
        return chosen

    def run(self) -> None:
        draft, chosen = self._draft, self._emptiest()
        chosen = list(filter(draft.is_readable, chosen))
        # Measured again, for nothing is deleted on an old figure's word.
        frames = adding.by_position(maps.join([found for _, found in self._live_frames(chosen)]))
        moved = {name: span for name, span in draft.contents.files.items() if span.piece in chosen}
        for batch in adding.in_batches(frames):
            draft.add_frames(batch, self._history.pages.frames(batch))
        for name, span in moved.items():
            if len(data := draft.read(name)) < span.size:
                raise Damaged(f"{span.piece} is cut short")
            draft.add_file(name, data)
        for name in chosen:
            draft.discard(name)


def thin(draft: Draft, retention: Retention | None) -> int:
    """Return how many points were dropped. None is while its first lock holds."""
    terms, now = draft.contents.terms, time.time_ns()
    workspace = Workspace(draft.as_store(), lambda size: None)
    plan = make_plan(history := workspace.snapshot(), retention)
    # An object that cannot be had just now may come back, and its points with it.
    if not plan.keep.any() or len(plan.table) < sum(b.count for b in history.catalog.blocks):
        return 0
    if any(until > now for _, until in terms.first_locks):
        unlocked = max((id for id, until in terms.first_locks if until <= now), default=0)
        plan.keep |= plan.listed & (plan.table["id"] > unlocked)
    dropped = _stretches(plan.table)[plan.dropped]
    Thinning(workspace, history, plan, 0).run(tidy_index=True)
    workspace.sweep()
    pins.remove_stale(history := workspace.snapshot())

    # What cannot be read is better left where it is.
    with contextlib.suppress(Damaged):
        compaction = _Compaction(draft, history)
        compaction.measure(dropped)
        compaction.run()
    draft.contents.garbage = {
        n: until for n, until in draft.contents.garbage.items() if until > now
    }
    terms.thinned_at = now
    return len(dropped)


def _delete(target: Target, found: list[Stored]) -> int:
    """Return how many were refused."""
    with futures.ThreadPoolExecutor(base.PARALLEL) as pool:
        return list(pool.map(lambda each: target.delete(each.name, each.version), found)).count(
            False
        )


def _own(target: Target, folder: str) -> list[Stored]:
    pattern = heads.HEAD_NAME if folder == heads.HEADS else OBJECT_NAME
    return [each for each in target.list(folder) if pattern.fullmatch(each.name)]


def _is_missing(draft: Draft, name: str) -> bool:
    """A listing may lag behind."""
    try:
        return not draft.target.get(name, draft.contents.pieces[name].version, 0, 1)
    except FileNotFoundError:
        return True


def sweep(draft: Draft) -> int:
    """After a commit, delete what it does not need. Return how many objects were refused."""
    target, contents, now = draft.target, draft.contents, time.time_ns()
    head = heads.check_newest(target, draft.head)
    kept = {head.name, *contents.pieces, *([head.base.name] if head.base else [])}
    kept |= {name for name, until in contents.garbage.items() if until > now}
    old_enough = now - max(draft.grace, lock_span(contents.terms.lock))
    refused = 0
    for folder in (heads.HEADS, OBJECTS):
        found = _own(target, folder)
        refused += _delete(
            target, [e for e in found if e.name not in kept and e.modified_at <= old_enough]
        )
    listed = {each.name for each in found}
    if missing := [name for name in contents.pieces.keys() - listed if _is_missing(draft, name)]:
        raise CopyFailed(
            f"the copy {target} has lost {len(missing)} of its objects; `consnap verify` names the "
            "points that are hit, and a copy to a new place will be whole"
        )
    return refused


def purge(target: Target) -> bool:
    """Delete a whole copy. Return False while any of it is locked, and then it stays whole."""
    found = _own(target, heads.HEADS)
    if _delete(target, found[1:]) or _delete(target, found[:1]):
        return False
    return not _delete(target, _own(target, OBJECTS))
