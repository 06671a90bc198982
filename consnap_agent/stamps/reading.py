"""Splitting a typed time into its clock, its zone and its day, none of which is guessed."""

import contextlib
import dataclasses
import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from fractions import Fraction

from consnap_agent import units
from consnap_agent.errors import InvalidValue
from consnap_agent.stamps import days, zones

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEARS = range(1970, 2201)
_CLOCK = re.compile(
    r"(?<![^ ])(?P<hour>[0-9]{1,2})(?=:| ?[AP]\.?M\b)"
    r"(?::(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]+))?)?)?"
    r"(?: ?(?P<half>[AP])\.?M\b\.?)?(?![0-9:])",
    re.IGNORECASE,
)
# Each brings a tool's form closer to a day, a space and a clock.
_REWRITES = (
    (r" \([^()]*\)$", ""),
    (r"[][()\"'\u2018\u2019\u201c\u201d]", " "),
    (r"([0-9]{8})T([0-9]{2})([0-9]{2})([0-9]{2})", r"\1 \2:\3:\4"),
    (r"(?<=[0-9])[T_](?=[0-9])|(?<=/[0-9]{4}):", " "),
    (r"\bnoon\b", "12:00"),
    (r"^ *midnight *$", "0:00"),
)
_COUNTS = (
    *("one", "two", "three", "four", "five", "six"),
    *("seven", "eight", "nine", "ten", "eleven", "twelve"),
)
_SPOKEN = (
    (r"\bhalf an?\b", "0.5"),
    (r"\ban?\b", "1"),
    (r",|\band\b", " "),
    *((rf"\b{word}\b", str(number)) for number, word in enumerate(_COUNTS, 1)),
)
_LOG_LEVELS = (
    *("TRACE", "DEBUG", "INFO", "WARN", "ERR", "ERROR", "CRIT"),
    *("ALERT", "EMERG", "FATAL", "PANIC", "LOG", "HINT", "AUDIT"),
)


@dataclasses.dataclass(frozen=True)
class Reading:
    instant: int
    # Whether it counts back from the present, such as `5 minutes ago`
    is_relative: bool = False
    has_day: bool = True
    has_year: bool = True


def to_datetime(instant: int) -> datetime:
    return EPOCH + timedelta(microseconds=instant // 1000)


def _rewritten(text: str, rules: tuple[tuple[str, str], ...]) -> str:
    for pattern, replacement in rules:
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE)
    return " ".join(text.split())


def _time_of_day(match: re.Match[str]) -> time:
    hour = int(match["hour"])
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + (12 if match["half"].upper() == "P" else 0)
    microseconds = int((match["fraction"] or "")[:6].ljust(6, "0"))
    return time(hour, int(match["minute"] or 0), int(match["second"] or 0), microseconds)


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _absolute(text: str, now: int, home: tzinfo | None, *, takes_days: bool) -> Reading:
    """Raises ValueError or LookupError if it is no time at all."""
    today = to_datetime(now).astimezone(home).date()
    if not (match := _CLOCK.search(text)):
        if not (words := _words(text)):
            raise ValueError
        day, has_year = days.read(words, today)
        if not takes_days:
            raise InvalidValue(f"has no time of day; add one, as in '{day} 14:30'")
        return _placed(datetime.combine(day, time()), home, True, has_year)

    clock, after = _time_of_day(match), _words(text[match.end() :])
    named = [word for word in after if zones.looks_like_one(word) and not days.is_its_word(word)]
    of_day = _words(text[: match.start()]) + [word for word in after if word not in named]
    # Go prints an offset and then its abbreviation.
    if named[2:] or (named[1:] and (named[0].isalpha() or not named[1].isupper())):
        raise ValueError

    def read_day(today: date) -> tuple[datetime, bool]:
        day, has_year = days.read(of_day, today)
        if day.year not in _YEARS:
            raise ValueError
        return datetime.combine(day, clock), has_year

    (wall, has_year), zone = read_day(today), home
    if named:
        zone = zones.named(named[0], wall, home)
        wall, has_year = read_day(to_datetime(now).astimezone(zone).date())
    return _placed(wall, zone, bool(of_day), has_year)


def _placed(wall: datetime, zone: tzinfo | None, has_day: bool, has_year: bool) -> Reading:
    if wall.year not in _YEARS:
        raise ValueError
    since_epoch = zones.place(wall, zone).astimezone(UTC) - EPOCH
    return Reading(since_epoch // timedelta(microseconds=1) * 1000, False, has_day, has_year)


def _stamps_of_a_log_line(text: str) -> list[str]:
    """Longest first. A host's name may look like a zone, and a zone must not be passed over."""
    if (
        not (match := _CLOCK.search(text))
        or not match["second"]
        or not re.search("[0-9]", text[: match.start()])
    ):
        return []
    found, ends = [], re.compile("(?= )")
    for end in (each.start() for each in ends.finditer(text, match.end())):
        following = text[end:].split()[0]
        is_zone = zones.looks_like_one(following) and (
            not following.islower() or following in ("utc", "gmt")
        )
        if not is_zone or following.upper() in _LOG_LEVELS:
            found.append(text[:end])
            if not re.fullmatch("(19|20)[0-9]{2}", following):
                break
    return found[::-1]


def read(text: str, now: int, home: tzinfo | None, *, takes_days: bool = False) -> Reading:
    """With `takes_days`, a day without a time stands for its start."""
    text = text.strip()
    tidied = units.tidy(text[: units.MAX_TEXT])
    if tidied.lower() == "now":
        return Reading(now, is_relative=True)
    if match := re.fullmatch(r"([^:]*) ago|-([^:]*[a-z])", tidied, re.IGNORECASE):
        length = units.parse_duration(_rewritten(match[1] or match[2] or "", _SPOKEN))
        return Reading(now - length, is_relative=True)
    if match := re.fullmatch(r"@?(?:([1-6][0-9]{9}(?:\.[0-9]{1,9})?)|([1-6][0-9]{12}))", tidied):
        scale = units.SECOND if match[1] else units.MILLISECOND
        return Reading(int(Fraction(match[1] or match[2]) * scale))

    plain, shown = _rewritten(tidied, _REWRITES), text if len(text) < 60 else f"{text[:50]}..."
    for stamp in (plain, *_stamps_of_a_log_line(plain)):
        with contextlib.suppress(LookupError):
            try:
                return _absolute(stamp, now, home, takes_days=takes_days)
            except InvalidValue as error:
                raise InvalidValue(f"{shown!r} {error}") from None
            except ValueError:
                continue
    raise InvalidValue(
        f"{shown!r} is not a time; write it like '2026-05-01 14:30', 14:30:05 or '30s ago'"
    )
