"""Asking a running protection for a point ahead of its time. The wish is a file in the store."""

import time

from consnap_agent.errors import StoreError
from consnap_agent.store import names
from consnap_agent.store.backend import Backend
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store

_POLL_SECONDS = 0.05


def ask(store: Store, patience_seconds: float) -> Point:
    """Return a point that was taken after this call began, on this host."""
    store.check_exists()
    try:
        with store.backend.lock(names.WANTED_LOCK):
            return _wish(store, patience_seconds)
    except BlockingIOError:
        raise StoreError("a point has been asked for already; wait for it") from None


def _wish(store: Store, patience_seconds: float) -> Point:
    asked_at, give_up_at = time.time_ns(), time.monotonic() + patience_seconds
    store.backend.replace(names.WANTED, b"", durable=False)
    while time.monotonic() < give_up_at:
        with store.reading() as history:
            newest = history.catalog.newest()
        if newest and newest.taken_at >= asked_at:
            return newest
        time.sleep(_POLL_SECONDS)
    raise StoreError(f"no point was stored within {patience_seconds:g} s; it may still come")


def take_wish(backend: Backend) -> bool:
    if wanted := backend.exists(names.WANTED):
        backend.delete(names.WANTED)
    return wanted
