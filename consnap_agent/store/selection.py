"""The point that a user means."""

import contextlib
import re
import time

from consnap_agent import times, units
from consnap_agent.errors import InvalidValue, UnknownPoint
from consnap_agent.stamps import reading
from consnap_agent.store import pins
from consnap_agent.store.history import History
from consnap_agent.store.records import Point

# No pin may hide these. Programs name pins with other forms, such as the output of `date`.
_PLAIN_TIME = re.compile(r"now|[0-9.].* ago|[0-9]([-+:., 0-9TZ]|[AP]\.?M|UTC|GMT)*", re.I)


def _at_time(history: History, instant: int) -> Point:
    if point := history.catalog.newest(not_after=instant):
        return point
    first = next(history.catalog.points())
    raise UnknownPoint(
        f"there is no point at or before {times.show(instant)}; the nearest is point {first.id}, "
        f"taken at {times.show(first.taken_at, exact=True)}"
    )


def find(history: History, text: str) -> Point:
    """Return the point for an id, `latest`, a time, `30s ago` or a pin's name."""
    tidied = units.tidy(text.strip()[: units.MAX_TEXT])
    if not (newest := history.catalog.newest()):
        if history.catalog.last_id or history.catalog.unreadable_journals:
            raise UnknownPoint("no point's record can be read; `consnap verify` names the damage")
        raise UnknownPoint("the store has no points yet; run `consnap protect` first")
    if tidied.lower() == "latest":
        return newest
    if re.fullmatch("[0-9]+", tidied):
        return history.point(int(tidied))

    named = [point for point, pin in pins.read(history).items() if pin.name == tidied != ""]
    if len(named) == 1:
        return history.point(named[0])
    if named:
        raise InvalidValue(f"the points {named} are all named {text!r}; give an id")
    now = time.time_ns()
    try:
        found = reading.read(text, now, None)
    except InvalidValue as error:
        raise InvalidValue(f"{error}, or give an id, 'latest' or a pin's name") from None
    if not found.has_year:
        times.check_past(text, found, now)
    return _at_time(history, found.instant)


def check_pin_name(history: History, name: str, point: Point) -> None:
    """A name must lead to its own point and to no other."""
    if not name or pins.read(history).get(point.id, pins.Pin()).name == name:
        return
    is_taken = name.lower() == "latest" or name.isdecimal()
    is_taken |= any(pin.name == name for pin in pins.read(history).values())
    with contextlib.suppress(InvalidValue):
        times.parse_time(name, time.time_ns())
        is_taken |= bool(_PLAIN_TIME.fullmatch(name))
    if is_taken:
        raise InvalidValue(f"{name!r} already stands for a point or a time; choose another name")
