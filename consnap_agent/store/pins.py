"""Pins: points that stay whatever the retention says."""

import dataclasses

from consnap_agent.errors import InvalidValue, UnknownPoint
from consnap_agent.store import documents, names
from consnap_agent.store.backend import Backend
from consnap_agent.store.history import History
from consnap_agent.store.records import Point
from consnap_agent.times import UNDO_PERIOD

MAX_NAME = 100
MAX_PINS = 1000
MIXED_DISKS = "half-loaded disks: do not restore"


@dataclasses.dataclass(frozen=True)
class Pin:
    name: str = ""
    # On the history's clock; None for never.
    expires: int | None = None


def of_mixed_disks(safety: Point) -> Pin:
    """Files can still be had from such a safety point."""
    return Pin(MIXED_DISKS, safety.clock + UNDO_PERIOD)


def read(history: History) -> dict[int, Pin]:
    """Return the pins that have not expired, by point."""
    backend, newest = history.backend, history.catalog.newest()
    pins = {}
    for point_id in names.numbered_sizes(backend, names.PINS):
        value = documents.read_single(backend, names.numbered(names.PINS, point_id))
        if value is None:
            continue
        # A damaged pin still holds its point.
        expires = value.get("expires")
        pin = Pin(str(value.get("name", "")), expires if isinstance(expires, int) else None)
        if pin.expires is None or not newest or pin.expires > newest.clock:
            pins[point_id] = pin
    return pins


def add(backend: Backend, point_id: int, pin: Pin) -> None:
    """Call while reading the store, so that the point cannot be dropped meanwhile."""
    if len(pin.name) > MAX_NAME or not pin.name.isprintable():
        raise InvalidValue(f"a pin's name must be at most {MAX_NAME} printable characters")
    pinned = names.numbered_sizes(backend, names.PINS)
    if pin.expires is None and point_id not in pinned and len(pinned) >= MAX_PINS:
        raise InvalidValue(f"a store can have {MAX_PINS} pins; unpin a point first")
    backend.replace(names.numbered(names.PINS, point_id), documents.encode(dataclasses.asdict(pin)))


def remove(backend: Backend, point_id: int) -> None:
    backend.delete(names.numbered(names.PINS, point_id))


def remove_stale(history: History) -> None:
    """Delete the expired pins of points that are gone."""
    for point_id in names.numbered_sizes(history.backend, names.PINS).keys() - read(history).keys():
        try:
            history.point(point_id)
        except UnknownPoint:
            remove(history.backend, point_id)
