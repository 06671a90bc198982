"""The day in a typed time. dateutil reads it in each order, and only one result may come out."""

import contextlib
import re
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta

from consnap_agent.errors import InvalidValue

_WEEKDAYS = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_DAYS_BACK = {"today": 0, "yesterday": 1, "tomorrow": -1}
_FILLERS = ("at", "on", "the", "of")
# They differ in each part of the date, which shows what the text has left out. Both are leap years.
_DEFAULTS = (
    datetime.combine(date(2000, 1, 1), time(1, 2, 3)),
    datetime.combine(date(2004, 3, 2), time(1, 2, 3)),
)


def _among(names: Sequence[str], word: str) -> int | None:
    short = word.lower().rstrip(".")
    return next((i for i, name in enumerate(names) if short[2:] and name.startswith(short)), None)


def is_its_word(word: str) -> bool:
    is_name = _among((*_WEEKDAYS, *_MONTHS), word) is not None
    return is_name or word.lower() in (*_DAYS_BACK, *_FILLERS, "last")


def _orders(text: str) -> list[tuple[bool, bool]]:
    """For each way to read it: whether the day comes before the month, and the year first."""
    if re.match("[0-9]{4}", text):
        return [(False, True)]
    if re.search("[a-z]", text) or re.fullmatch("[0-9. ]*[.][0-9. ]*", text):
        return [(True, False)]
    return [(True, False), (False, False), (False, True)]


def _latest(month: int, day: int, today: date) -> date:
    """Logs leave the year out. One from a zone to the east may be a day ahead."""
    limit = today + timedelta(days=1)
    for year in range(limit.year, limit.year - 9, -1):
        with contextlib.suppress(ValueError):
            if (found := date(year, month, day)) <= limit:
                return found
    raise ValueError


def _of_calendar(text: str, today: date) -> tuple[date, bool]:
    if re.fullmatch("[0-9]{4}-[0-9]{2}-[0-9]{2}", text):
        return date.fromisoformat(text), True
    text = re.sub(r"(?<=[0-9])(st|nd|rd|th)\b", "", text)
    words = re.findall("[a-z]+", text)
    if not re.fullmatch("[0-9a-z./ -]+", text) or None in (_among(_MONTHS, w) for w in words):
        raise ValueError
    # Only here, for each start of a command would pay for it.
    from dateutil import parser

    # dateutil would take 23.12 for a number.
    found, spaced = set(), text.replace(".", " ")
    for day_first, year_first in _orders(text):
        with contextlib.suppress(ValueError, ArithmeticError):
            one, other = (
                parser.parse(
                    spaced,
                    dayfirst=day_first,
                    yearfirst=year_first,
                    default=default,
                )
                for default in _DEFAULTS
            )
            if (one.month, one.day, one.time()) == (other.month, other.day, _DEFAULTS[0].time()):
                has_year = one.year == other.year
                found.add(
                    (one.date() if has_year else _latest(one.month, one.day, today), has_year)
                )
    if len(found) > 1:
        days = [day for day, _ in sorted(found)]
        raise InvalidValue(
            f"could mean {' or '.join(f'{day.day} {day:%B %Y}' for day in days)}; write the day "
            f"as {' or '.join(map(str, days))}"
        )
    (only,) = found
    return only


def read(typed: Sequence[str], today: date) -> tuple[date, bool]:
    """Return the day, and whether its year was given. Raises ValueError if it is none."""
    words = [word.lower() for word in typed if word.lower() not in _FILLERS]
    is_last = words[:1] == ["last"]
    weekdays = [index for word in words if (index := _among(_WEEKDAYS, word)) is not None]
    rest = " ".join(word for word in words[is_last:] if _among(_WEEKDAYS, word) is None)
    if len(weekdays) > 1 or (is_last and (rest or not weekdays)):
        raise ValueError
    if not rest:
        back = (today.weekday() - weekdays[0]) % 7 if weekdays else 0
        return today - timedelta(days=back or 7 * is_last), False

    if rest in _DAYS_BACK:
        day, has_year = today - timedelta(days=_DAYS_BACK[rest]), False
    else:
        day, has_year = _of_calendar(rest, today)
    if weekdays and weekdays[0] != day.weekday():
        raise InvalidValue(
            f"names another weekday than {day}, which is a {_WEEKDAYS[day.weekday()].title()}; "
            "correct the one or the other"
        )
    return day, has_year
