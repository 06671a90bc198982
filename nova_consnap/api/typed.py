"""Reading what a tenant has typed. Each error names its field."""

import time
from collections.abc import Callable, Mapping
from datetime import UTC
from typing import Any

from consnap_agent import conf, times, units
from consnap_agent.errors import InvalidValue
from consnap_agent.reclaim.retention import Retention
from consnap_agent.stamps import reading


def name(field: str, text: str) -> str:
    """Spaces are tidied, and nothing else: it stays the tenant's text."""
    if not (tidied := " ".join(text.split())).isprintable():
        raise InvalidValue(f"{field}: it has a character that cannot be shown")
    return tidied


def instant(field: str, values: Mapping[str, Any], *, is_past: bool = False) -> int | None:
    """The API does not know the caller's zone, so a time without one is in UTC.

    Unless it `is_past`, it is the end of a span, for which a day will do.
    """
    if field not in values:
        return None
    text, now = values[field], time.time_ns()
    try:
        found = reading.read(text, now, UTC, takes_days=not is_past)
        if is_past:
            times.check_past(text, found, now, UTC)
    except InvalidValue as error:
        raise InvalidValue(f"{field}: {error}") from None
    return max(found.instant, 0)


def _bytes(field: str, value: int | str, parse: Callable[[str], int], low: str, high: str) -> int:
    text = f"{value}B" if isinstance(value, int) else value
    return conf.bounded(field, text, parse, low, high)


def interval(text: str) -> int:
    return conf.bounded("interval", text, units.parse_duration, "10ms", "1d")


def policy(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a policy's fields that are given, as the controller takes them."""
    readers: dict[str, Callable[[Any], object]] = {
        "name": lambda text: name("name", text),
        "interval": interval,
        "copy_target": lambda text: name("copy_target", text or "").lower() or None,
        "retention": lambda text: str(Retention.parse(text)),
        "max_size": lambda value: _bytes("max_size", value, units.parse_size, "1MB", "1000TB"),
        "io_limit": lambda value: (
            None if value is None else _bytes("io_limit", value, units.parse_rate, "100kB", "1TB")
        ),
    }
    read = {field: reader(values[field]) for field, reader in readers.items() if field in values}
    if len(str(read.get("retention", ""))) > units.MAX_TEXT:
        raise InvalidValue(f"retention: it is longer than {units.MAX_TEXT} characters")
    return read
