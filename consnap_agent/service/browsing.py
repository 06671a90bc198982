"""Reading a store's points for the controller. None of it reads a point's data."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from consnap_agent.errors import Cause, InvalidValue
from consnap_agent.machine import PAGE_SIZE
from consnap_agent.store import pins
from consnap_agent.store.history import History
from consnap_agent.store.records import Kind, Point, Records
from consnap_agent.units import MILLISECOND

MAX_MARKS = 1000
_END_OF_TIME = 2**62


def describe(point: Point, pinned: dict[int, pins.Pin]) -> dict[str, Any]:
    return {
        "id": point.id,
        "parent": point.parent or None,
        "taken_at": point.taken_at,
        # Points that agree in it have the same hardware.
        "shape": f"{point.shape:x}",
        "kind": Kind(point.kind).name.lower(),
        "pause_ms": round(point.pause_ms, 3),
        "changed_bytes": point.ram_pages * PAGE_SIZE + point.disk_bytes,
        "stored_bytes": point.stored_bytes,
        "pinned": point.id in pinned,
        "name": pinned[point.id].name if point.id in pinned else "",
        # A restore's pin does, and a user's does not.
        "lapses": point.id in pinned and pinned[point.id].expires is not None,
    }


def _within(points: Records, since: int, until: int) -> Any:
    times = points["taken_at"]
    return (times >= since) & (times < until) & (points["kind"] != Kind.HIDDEN)


def _in_range(history: History, after: int, since: int, until: int) -> Iterator[Point]:
    """Checksums are the slow part, so only blocks with something to show are checked."""
    catalog = history.catalog
    for block in catalog.blocks:
        if block.last_id > after and _within(catalog.read(block), since, until).any():
            found = catalog.sound(block)
            yield from map(Point.of, found[_within(found, since, until) & (found["id"] > after)])


def _pinned_points(history: History, pinned: dict[int, pins.Pin]) -> list[Point]:
    found = map(history.catalog.record, sorted(pinned))
    return [point for point in found if point and point.kind != Kind.HIDDEN]


def page(
    history: History,
    after: int,
    limit: int,
    since: int | None,
    until: int | None,
    only_pinned: bool,
) -> list[dict[str, Any]]:
    pinned, since, until = pins.read(history), since or 0, _END_OF_TIME if until is None else until
    points = _in_range(history, after, since, until)
    if only_pinned:
        held = _pinned_points(history, pinned)
        points = (point for point in held if point.id > after and since <= point.taken_at < until)
    return [describe(point, pinned) for point in itertools.islice(points, limit)]


def timeline(history: History, since: int, width: int, count: int) -> dict[str, Any]:
    """Sum up `count` buckets of `width` from `since`, with the gaps, pins and rewinds in them."""
    until, catalog = since + width * count, history.catalog
    numbers, changed, last_ids = (np.zeros(count, np.int64) for _ in range(3))
    gaps: list[list[int]] = []
    rewinds: list[Point] = []
    for block in catalog.blocks:
        found = catalog.read(block)
        # Unchecked, for speed: a damaged record can only miscount one point.
        sane = (found["id"] >= block.first_id) & (found["id"] <= block.last_id)
        for record in found[np.flatnonzero(sane & (found["gap_ms"] > 0))]:
            end = int(record["taken_at"])
            start = end - int(min(float(record["gap_ms"]) * MILLISECOND, _END_OF_TIME))
            if end > since and 0 <= start < until and len(gaps) < MAX_MARKS:
                gaps.append([start, end])

        rows = np.flatnonzero(sane & _within(found, since, until))
        if not len(rows):
            continue
        buckets = (found["taken_at"][rows] - since) // width
        sizes = found["ram_pages"][rows] * float(PAGE_SIZE) + found["disk_bytes"][rows]
        numbers += np.bincount(buckets, minlength=count)
        changed += np.bincount(buckets, np.minimum(sizes, 2**50), count).astype(np.int64)
        last_ids[buckets] = found["id"][rows]
        rewinds += map(Point.of, found[rows[found["kind"][rows] == Kind.REWIND]])

    pinned = pins.read(history)
    held = [point for point in _pinned_points(history, pinned) if since <= point.taken_at < until]
    return {
        "points": numbers.tolist(),
        "changed_bytes": changed.tolist(),
        "last_ids": last_ids.tolist(),
        "gaps": gaps,
        "pins": [describe(point, pinned) for point in held],
        "rewinds": [describe(point, pinned) for point in rewinds[-MAX_MARKS:]],
    }


def pin(history: History, point: Point, name: str | None) -> None:
    """Without a `name`, a pin keeps the one that it has."""
    pinned = pins.read(history)
    if name is None:
        name = pinned.get(point.id, pins.Pin()).name
    elif name and any(p.name == name for other, p in pinned.items() if other != point.id):
        raise InvalidValue(
            f"another point is named {name!r}; choose another name", cause=Cause.NAME_TAKEN
        )
    pins.add(history.backend, point.id, pins.Pin(name))
