"""Instants, as people type and read them. In code they are nanoseconds from the Unix epoch.

A zone of None is this machine's.
"""

import re
from datetime import UTC, tzinfo

from consnap_agent import units
from consnap_agent.errors import InvalidValue
from consnap_agent.stamps import reading
from consnap_agent.stamps.reading import Reading, to_datetime

# How long a restore can be undone: the point from just before it stays pinned.
UNDO_PERIOD = units.DAY
# By how much two clocks may differ
_SKEW = units.MINUTE
_FORMATTED = re.compile(r"\b[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:]{8}\.[0-9]{6}\+00:00")


def format_time(instant: int) -> str:
    """For programs."""
    return to_datetime(instant).isoformat(timespec="microseconds")


def show(instant: int, zone: tzinfo | None = None, *, exact: bool = False) -> str:
    """For people. An `exact` time is rounded up, so that typing it finds the same point."""
    if exact:
        instant = -(-(instant // 1000) // 1000) * units.MILLISECOND
    moment = to_datetime(instant).astimezone(zone)
    wall = moment.replace(tzinfo=None).isoformat(" ", "milliseconds" if exact else "seconds")
    return f"{wall} {moment.tzname()}"


def localize(text: str, zone: tzinfo | None = None, *, exact: bool = True) -> str:
    """Show people each time in the text that `format_time` has written."""

    def shown(match: re.Match[str]) -> str:
        try:
            return show(parse_time(match[0], 0, UTC), zone, exact=exact)
        except InvalidValue:
            return match[0]

    return _FORMATTED.sub(shown, text)


def parse_time(text: str, now: int, default_zone: tzinfo | None = None) -> int:
    """Read a time as people type it or as a log has it, such as `30s ago` or `Dec 23 07:50:01`."""
    return reading.read(text, now, default_zone).instant


def check_past(text: str, found: Reading, now: int, zone: tzinfo | None = None) -> None:
    """The last point before a time to come is the newest, which nobody means by it."""
    if found.instant <= now + _SKEW:
        return
    typed, present = " ".join(text.split())[:60], show(now, zone)
    if found.has_day:
        raise InvalidValue(f"{typed!r} is in the future, for it is now {present}")
    raise InvalidValue(
        f"{typed!r} has not yet come today, for it is now {present}; for the day before, write "
        f"'yesterday {typed}'"
    )


def parse_past(text: str, now: int, default_zone: tzinfo | None = None) -> int:
    check_past(text, found := reading.read(text, now, default_zone), now, default_zone)
    return found.instant
