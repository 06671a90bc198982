"""Asking a running protection for a point ahead of its time. The wish is a file in the store."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator

from consnap_agent.errors import Cause, StoreError
from consnap_agent.store import names
from consnap_agent.store.backend import Backend
from consnap_agent.store.history import History
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store

_POLL_SECONDS = 0.05
_WITHIN_ROOM = b"within room"


@dataclasses.dataclass(frozen=True)
class Wish:
    within_room: bool


@contextlib.contextmanager
def ask(
    store: Store, patience_seconds: float, *, within_room: bool = False
) -> Iterator[tuple[History, Point]]:
    """Give a point taken after this call began, on this host. It stays until the block ends.

    Without `within_room` it is taken even beyond a quota, as a restore needs it to be.
    """
    store.check_exists()
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(store.backend.lock(names.WANTED_LOCK))
        except BlockingIOError:
            raise StoreError(
                "a point has been asked for already; wait for it", cause=Cause.BUSY
            ) from None
        asked_at, give_up_at = time.time_ns(), time.monotonic() + patience_seconds
        store.backend.replace(names.WANTED, _WITHIN_ROOM if within_room else b"", durable=False)
        while time.monotonic() < give_up_at:
            with store.reading() as history:
                newest = history.catalog.newest()
                if newest and newest.taken_at >= asked_at:
                    yield history, newest
                    return
            time.sleep(_POLL_SECONDS)
    raise StoreError(
        f"no point was stored within {patience_seconds:g} s; it may still come", cause=Cause.BUSY
    )


def next_wish(backend: Backend) -> Wish | None:
    try:
        wish = Wish(within_room=backend.read(names.WANTED) == _WITHIN_ROOM)
    except FileNotFoundError:
        return None
    backend.delete(names.WANTED)
    return wish


def take_wish(backend: Backend) -> bool:
    return next_wish(backend) is not None
