"""A hard limit on a store's size. Unlike the cap it drops nothing: points wait for room."""

import errno
import os
import time

from consnap_agent.engines.base import Data, FineEvent, Patches
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store
from consnap_agent.units import MINUTE, SECOND

_MEASURE_PERIOD = 10 * SECOND
# A point that does not fit is tried again, for the guest may have freed data, but seldom.
_PATIENCE = MINUTE
_PATIENCE_IN_EPOCHS = 20


class NoRoom(OSError):
    """As from a file system with a quota, so that the writer recovers in the same way."""

    def __init__(self) -> None:
        super().__init__(errno.EDQUOT, os.strerror(errno.EDQUOT))


class Room:
    """For each epoch: `begin`, any `observe` and `spend`, then `stored` or `overflowed`."""

    def __init__(self, store: Store) -> None:
        self.limit: int | None = None
        # About the size that the store would have with the point that is waiting; else 0
        self.wanted = 0
        self._store = store
        # Listing the files is slow, so between measurements what is written is added up.
        self._size = self._measure_at = 0
        self._needed = self._retry_at = self._began = 0
        self._written = self._stored_data = self._seen_data = 0

    def _free(self) -> int:
        assert self.limit is not None
        now = time.monotonic_ns()
        if self._size + self._needed >= self.limit or now >= self._measure_at:
            self._size, self._measure_at = self._store.size(), now + _MEASURE_PERIOD
        return self.limit - self._size

    def holds_what_is_wanted(self) -> bool:
        return self.limit is None or self.limit >= self.wanted

    def forget_size(self) -> None:
        """Something has been written that was not counted."""
        self._measure_at = 0

    def begin(self) -> bool:
        """Return whether an epoch is worth trying."""
        self._began = time.monotonic_ns()
        self._written = self._stored_data = self._seen_data = 0
        if self.limit is None:
            return True
        free = self._free()
        if free > 0 and (free >= self._needed or self._began >= self._retry_at):
            self._needed = 0
            return True
        self.wanted = self._size + max(self._needed, 1)
        return False

    def observe(self, event: FineEvent) -> None:
        if isinstance(event, Data | Patches):
            self._seen_data += event.size

    def spend(self, size: int) -> None:
        """Count bytes that have just been written, and raise NoRoom if they are too many."""
        self._size += size
        self._written += size
        self._stored_data = self._seen_data
        if self.limit is not None and self._free() < 0:
            raise NoRoom

    def stored(self, point: Point) -> None:
        self._size += max(point.stored_bytes - self._written, 0)
        self.wanted = self._needed = 0

    def overflowed(self) -> None:
        """Call once the writer has recovered. The rest is taken to compress like the start."""
        rest = self._written * (self._seen_data - self._stored_data) // max(self._stored_data, 1)
        self.wanted, self._size = self._size + rest, self._store.size()
        self._needed = self.wanted - self._size
        now = time.monotonic_ns()
        self._retry_at = now + max(_PATIENCE, _PATIENCE_IN_EPOCHS * (now - self._began))
