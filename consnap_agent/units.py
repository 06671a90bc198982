"""Durations and sizes, as people type and read them."""

import itertools
import re
import unicodedata
from fractions import Fraction

from consnap_agent.errors import InvalidValue

MILLISECOND = 10**6
SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
KIB, MIB, GIB, TIB = 2**10, 2**20, 2**30, 2**40

MAX_TEXT = 200
MAX_DURATION = 36500 * DAY
MAX_SIZE = 2**60

_DURATION_UNITS = {
    name: length
    for length, names in {
        MILLISECOND: "ms msec msecs millisecond milliseconds",
        SECOND: "s sec secs second seconds",
        MINUTE: "m min mins minute minutes",
        HOUR: "h hr hrs hour hours",
        DAY: "d day days",
        7 * DAY: "w week weeks",
        365 * DAY: "y year years",
    }.items()
    for name in names.split()
}
# As in QEMU, a bare K, M, G or T is binary.
_SIZE_UNITS = {"b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("", 1024), ("ib", 1024), ("b", 1000))
}
_TERM = r"([0-9]+(?:\.[0-9]+)?|\.[0-9]+) ?([A-Za-z]+)"


def tidy(text: str) -> str:
    """Fold the spaces and digits that editors and keyboards vary."""
    if len(text) > MAX_TEXT:
        raise InvalidValue(f"{text[:20]!r}... is longer than {MAX_TEXT} characters")
    return " ".join(unicodedata.normalize("NFKC", text).split())


def parse_duration(text: str) -> int:
    """Return the nanoseconds in text such as `100ms`, `0.1 s` or `1h30m`."""
    tidied = tidy(text)
    terms = re.findall(_TERM, tidied)
    if not re.fullmatch(f"(?:{_TERM} ?)+", tidied) or any(
        unit.lower() not in _DURATION_UNITS for _, unit in terms
    ):
        raise InvalidValue(
            f"{text!r} is not a duration; give a number and a unit, such as 100ms, 0.5s or 1h"
        )
    if any(unit == "M" for _, unit in terms):
        raise InvalidValue(f"{text!r} could mean minutes or months; write min, or a number of days")
    total = int(sum(Fraction(number) * _DURATION_UNITS[unit.lower()] for number, unit in terms))
    if total > MAX_DURATION:
        raise InvalidValue(f"{text!r} is longer than 100 years; give a shorter duration")
    return total


def parse_size(text: str) -> int:
    """Return the bytes in text such as `60MB` or `1.5 GiB`."""
    match = re.fullmatch(_TERM, tidy(text))
    if not match or match[2].lower() not in _SIZE_UNITS:
        raise InvalidValue(
            f"{text!r} is not a size; give a number and a unit, such as 60MB or 2GiB"
        )
    if re.fullmatch("[KMGT]i?b", match[2]):
        raise InvalidValue(f"{text!r} could mean bits or bytes; write {match[2][:-1]}B for bytes")
    size = int(Fraction(match[1]) * _SIZE_UNITS[match[2].lower()])
    if size > MAX_SIZE:
        raise InvalidValue(f"{text!r} is more than 1 EiB; give a smaller size")
    return size


def parse_rate(text: str) -> int:
    """Return the bytes a second in text such as `60MB` or `60 MB/s`."""
    return parse_size(re.sub(r" ?/ ?s(ec)?$", "", tidy(text), flags=re.IGNORECASE))


def format_duration(nanoseconds: float) -> str:
    for name, length in (("d", DAY), ("h", HOUR), ("min", MINUTE), ("s", SECOND)):
        if abs(nanoseconds) >= length:
            return f"{round(nanoseconds / length, 1):g} {name}"
    return f"{round(nanoseconds / MILLISECOND, 1):g} ms"


def exact_duration(nanoseconds: int) -> str:
    """Text that `parse_duration` reads back as the same."""
    for name, length in (("d", DAY), ("h", HOUR), ("min", MINUTE), ("s", SECOND)):
        if nanoseconds and not nanoseconds % length:
            return f"{nanoseconds // length}{name}"
    return f"{nanoseconds / MILLISECOND:.6f}".rstrip("0").rstrip(".") + "ms"


def format_size(size: float) -> str:
    for name, length in (("TB", 10**12), ("GB", 10**9), ("MB", 10**6), ("kB", 10**3)):
        if size >= length:
            return f"{size / length:.1f} {name}"
    return f"{size:.0f} B"


def format_span(nanoseconds: float) -> str:
    """A long time as people say it, in two units at most: `1 min 6 s`."""
    steps = (("d", DAY), ("h", HOUR), ("min", MINUTE), ("s", SECOND))
    whole = round(nanoseconds / SECOND) * SECOND
    for (name, length), (next_name, next_length) in itertools.pairwise(steps):
        if whole >= length:
            rest = whole % length // next_length
            return f"{whole // length} {name}" + (f" {rest} {next_name}" if rest else "")
    return f"{whole // SECOND} s" if nanoseconds >= SECOND else format_duration(nanoseconds)
