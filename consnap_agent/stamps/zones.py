"""A time on a wall clock, in the zone that comes with it or else the reader's."""

import functools
import re
import zoneinfo
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from consnap_agent.errors import InvalidValue

# After UTC or GMT the sign is read as people mean it, which is not as POSIX has it.
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])([0-9]{1,2})(?::?([0-5][0-9]))?", re.IGNORECASE)
_UNIVERSAL = ("Z", "UT", "UTC", "GMT")
# As in RFC 5322. The Philippines and Cuba have these too.
_AMERICAN = {"PST": -8, "CDT": -5}


def looks_like_one(word: str) -> bool:
    return bool(_OFFSET.fullmatch(word) or re.fullmatch(r"[A-Za-z]{1,5}|[A-Za-z]+/[\w/+-]+", word))


def _readings(wall: datetime, zone: tzinfo | None) -> list[datetime]:
    """They differ where daylight saving skips or repeats the time."""
    placed = (wall.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    return [moment.astimezone(zone) for moment in placed]


def _seasons(year: int, zone: tzinfo | None) -> dict[str, timedelta]:
    moments = (datetime(year, month, 15, tzinfo=UTC).astimezone(zone) for month in (1, 7))
    return {str(each.tzname()).upper(): each.utcoffset() or timedelta() for each in moments}


@functools.cache
def _names() -> dict[str, str]:
    return {name.upper(): name for name in zoneinfo.available_timezones() if "/" in name}


@functools.lru_cache(maxsize=4)
def _abbreviations(year: int) -> dict[str, set[timedelta]]:
    found: dict[str, set[timedelta]] = {}
    for name in _names().values():
        for short, offset in _seasons(year, zoneinfo.ZoneInfo(name)).items():
            found.setdefault(short, set()).add(offset)
    return found | {short: {timedelta(hours=hours)} for short, hours in _AMERICAN.items()}


def _spelt(offset: timedelta | None) -> str:
    return datetime.min.replace(tzinfo=timezone(offset or timedelta())).isoformat()[19:]


def _abbreviated(wall: datetime, short: str, home: tzinfo | None) -> tzinfo:
    """The reader's own zone has the first claim on an abbreviation."""
    own = {str(each.tzname()).upper(): each.utcoffset() for each in _readings(wall, home)}
    if (offset := own.get(short)) is not None:
        return timezone(offset)
    if (offset := _seasons(wall.year, home).get(short)) is not None:
        name, local = own.popitem()
        raise InvalidValue(
            f"could mean {_spelt(offset)}, or {name} ({_spelt(local)}), which applies here on "
            f"that day; write one of these in place of {short}"
        )
    if len(offsets := sorted(_abbreviations(wall.year)[short])) > 1:
        raise InvalidValue(
            f"could mean {' or '.join(map(_spelt, offsets))}; write one of these in place of "
            f"{short}"
        )
    return timezone(offsets[0])


def named(word: str, wall: datetime, home: tzinfo | None) -> tzinfo:
    """Raises LookupError or ValueError if the word names no zone."""
    if word.upper() in _UNIVERSAL:
        return UTC
    if match := _OFFSET.fullmatch(word):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    if "/" in word:
        return zoneinfo.ZoneInfo(_names()[word.upper()])
    return _abbreviated(wall, word.upper(), home)


def place(wall: datetime, zone: tzinfo | None) -> datetime:
    """None stands for this machine's zone."""
    first, second = _readings(wall, zone)
    if first.utcoffset() != second.utcoffset():
        one, other = (_spelt(each.utcoffset()) for each in (first, second))
        raise InvalidValue(
            f"is skipped or repeated by daylight saving here; add {one} or {other} to it"
        )
    return first
