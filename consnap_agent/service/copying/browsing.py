"""What an agent tells the controller of copies."""

import itertools
import threading
import time
from typing import Any

from consnap_agent.copies import heads
from consnap_agent.copies.copier import Standing
from consnap_agent.copies.reading import Copy
from consnap_agent.copies.targets import choice
from consnap_agent.copies.targets.address import Address
from consnap_agent.service.messages import CopyPlace, Extent
from consnap_agent.service.pool import Pool
from consnap_agent.store.store import Store

# A tenant is waiting.
_PATIENCE_SECONDS = 4
_MAX_OPEN, _OPEN_SECONDS = 16, 30
# Of a copy's newest commits, so many are asked for their key.
_LABELS = 8


class OpenCopies:
    """Opening a copy takes several requests, and a timeline asks many questions in a row."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._lock = pool, threading.Lock()
        self._open: dict[tuple[str, int], tuple[float, Store]] = {}

    def get(self, place: CopyPlace) -> Store:
        key = place["location"], place["copied_at"]
        if not (found := self._open.get(key)):
            found = time.monotonic(), self._pool.copy(place, _PATIENCE_SECONDS)
            with self._lock:
                self._open = dict([*self._open.items(), (key, found)][-_MAX_OPEN:])
        return found[1]

    def forget_the_old(self) -> None:
        """Each holds a key."""
        with self._lock:
            since = time.monotonic() - _OPEN_SECONDS
            self._open = {key: found for key, found in self._open.items() if found[0] > since}


def extent_of(standing: Standing) -> Extent:
    oldest, newest = standing.oldest, standing.newest
    return Extent(
        size=standing.size,
        oldest_at=oldest.taken_at if oldest else None,
        newest_at=newest.taken_at if newest else None,
        newest_id=newest.id if newest else None,
    )


def folders(location: str) -> list[str]:
    return sorted(choice.connect(Address.parse(location)).folders())


def key_names(location: str) -> list[Any]:
    """The keys that a copy's newest commits name. Nothing vouches for them."""
    labels = itertools.islice(heads.labels(choice.connect(Address.parse(location))), _LABELS)
    return [label["key"] for label in labels if label.get("key")]


def describe(pool: Pool, place: CopyPlace) -> dict[str, Any]:
    copy = pool.copy(place).backend
    assert isinstance(copy, Copy)
    standing, key = Standing.of(copy), copy.head.header.key
    return {
        "label": copy.head.label,
        "extent": extent_of(standing),
        "locked_until": standing.locked_until,
        "key": key.fingerprint if key else "",
        "passed_over": len(copy.head.passed_over),
    }
