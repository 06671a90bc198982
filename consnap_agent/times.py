"""Instants, as people type and read them. In code they are nanoseconds from the Unix epoch."""

import re
from datetime import UTC, datetime, timedelta, tzinfo

from consnap_agent import units
from consnap_agent.errors import InvalidValue

# How long a restore can be undone: the point from just before it stays pinned.
UNDO_PERIOD = units.DAY

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIME = re.compile(
    r"(?:(?P<date>[0-9]{4}-[0-9]{2}-[0-9]{2})[T ])?"
    r"(?P<hour>[0-9]{1,2})(?P<rest>:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?)"
    r"(?: ?(?P<half>[AP])\.?M\.?)?"
    r" ?(?P<zone>Z|UTC|GMT|[+-][0-9]{2}(?::?[0-5][0-9])?)?"
)


def _to_datetime(instant: int) -> datetime:
    return _EPOCH + timedelta(microseconds=instant // 1000)


def format_time(instant: int) -> str:
    return _to_datetime(instant).isoformat(timespec="microseconds")


def _unambiguous(moment: datetime, text: str) -> datetime:
    first, second = (moment.replace(fold=fold).astimezone() for fold in (0, 1))
    if first != second:
        raise InvalidValue(
            f"{text!r} is skipped or repeated by daylight saving here; add a zone, such as +01:00"
        )
    return first


def parse_time(text: str, now: int, default_zone: tzinfo | None = None) -> int:
    """Read `30s ago`, an ISO 8601 time, or today's `14:30`. The default zone is the local one."""
    tidied = units.tidy(text)
    if tidied.lower().endswith(" ago"):
        return now - units.parse_duration(tidied[:-4])
    if tidied.lower() == "now":
        return now

    invalid = InvalidValue(
        f"{text!r} is not a time; write it like 2026-05-01T14:30:00Z, 14:30:05 or '30s ago'"
    )
    match = _TIME.fullmatch(tidied.upper())
    if not match:
        raise invalid
    zone = "Z" if match["zone"] in ("UTC", "GMT") else match["zone"] or ""
    hour = int(match["hour"])
    if match["half"]:
        if not 1 <= hour <= 12:
            raise invalid
        hour = hour % 12 + (12 if match["half"] == "P" else 0)
    time_of_day = f"{hour:02}{match['rest']}{zone}"
    try:
        moment = datetime.fromisoformat(f"{match['date'] or '2000-01-01'}T{time_of_day}")
        moment = moment.replace(tzinfo=moment.tzinfo or default_zone)
        if not match["date"]:
            today = _to_datetime(now).astimezone(moment.tzinfo).date()
            moment = datetime.combine(today, moment.timetz())
        if not 1970 <= moment.year <= 2200:
            raise invalid
    except ValueError:
        raise invalid from None
    return (_unambiguous(moment, text) - _EPOCH) // timedelta(microseconds=1) * 1000
