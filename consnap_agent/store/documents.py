"""Small JSON files on which many points depend: checksummed, and kept twice."""

import json
from typing import Any

import xxhash

from consnap_agent.errors import Damaged
from consnap_agent.store.backend import Backend

_MAX_SIZE = 2**28


def copies(name: str) -> tuple[str, str]:
    return name, f"{name}.copy"


def encode(value: dict[str, Any]) -> bytes:
    text = json.dumps(value, sort_keys=True).encode()
    return text + b"\n" + xxhash.xxh3_64_hexdigest(text).encode() + b"\n"


def decode(data: bytes) -> dict[str, Any] | None:
    text, _, checksum = data.partition(b"\n")
    if checksum != xxhash.xxh3_64_hexdigest(text).encode() + b"\n":
        return None
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def number(value: object, limit: int = 2**62) -> int:
    """Raises ValueError for all but a whole number from 0 to `limit`."""
    if type(value) is not int or not 0 <= value <= limit:
        raise ValueError(f"{value!r:.40} is out of range")
    return value


def write(backend: Backend, name: str, value: dict[str, Any]) -> None:
    """The first copy's rename is the commit point."""
    data = encode(value)
    for copy in copies(name):
        backend.replace(copy, data)


def read(backend: Backend, name: str) -> dict[str, Any] | None:
    """Return None if the document has never been written."""
    found = False
    for copy in copies(name):
        try:
            value = decode(backend.read(copy, 0, _MAX_SIZE))
        except FileNotFoundError:
            continue
        if value is not None:
            return value
        found = True
    if found:
        raise Damaged(f"both copies of {name} are damaged")
    return None


def read_single(backend: Backend, name: str) -> dict[str, Any] | None:
    """For a file that has no copy. Return None if it is missing, and nothing if damaged."""
    try:
        return decode(backend.read(name, 0, _MAX_SIZE)) or {}
    except FileNotFoundError:
        return None


def bad_copies(backend: Backend, name: str) -> list[str]:
    return [copy for copy in copies(name) if not read_single(backend, copy)]


def repair(backend: Backend, name: str) -> None:
    """Make the copies equal again, after damage or a crash between their writes."""
    value = read(backend, name)
    if value and any(read_single(backend, copy) != value for copy in copies(name)):
        write(backend, name, value)
