"""Quotas as people type them. The API takes them as numbers."""

from consnap_agent import units


def size_or_any(text: str) -> int:
    return -1 if text.strip() == "-1" else units.parse_size(text)


def milliseconds(text: str) -> int:
    return -(-units.parse_duration(text) // units.MILLISECOND)
