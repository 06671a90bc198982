"""Why a point did not come, or came late."""

import collections
import errno
from typing import NamedTuple

from consnap_agent.engines.base import End
from consnap_agent.errors import Cause, StoreError
from consnap_agent.store.store import Store
from consnap_agent.units import format_size

_WINDOW = 50
_OUTCOMES = {
    "busy": Cause.BUSY,
    "layout-changed": Cause.LAYOUT_CHANGED,
    "staging-full": Cause.STAGING_FULL,
    "unsupported": Cause.UNSUPPORTED,
}


class Trouble(NamedTuple):
    cause: Cause
    reason: str


SLOW_STORE = Trouble(Cause.SLOW_STORE, "the guest changes faster than its points can be stored")
IO_LIMIT = Trouble(Cause.IO_LIMIT, "the guest changes faster than the I/O limit lets it be stored")


def of_end(end: End) -> Trouble:
    cause = _OUTCOMES.get(end.outcome, Cause.QEMU_FAILED)
    if cause == Cause.STAGING_FULL:
        return Trouble(cause, f"{end.reason}; if this lasts, raise --staging or use a faster store")
    return Trouble(cause, end.reason)


def of_room(wanted: int, limit: int) -> Trouble:
    return Trouble(
        Cause.STORAGE_QUOTA,
        f"the next point would bring the history to about {format_size(wanted)}, and the quota "
        f"leaves it {format_size(limit)}",
    )


def store_error(store: Store, error: OSError) -> StoreError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return StoreError(
            f"the store {store} is full; make room on its file system, or drop points with "
            "`consnap reclaim` and --retain or --max-size",
            cause=Cause.STORE_FULL,
        )
    return StoreError(f"cannot write to the store {store}: {error.strerror}; check its file system")


class Delays:
    """What has held the latest points up."""

    def __init__(self) -> None:
        self._recent: collections.deque[tuple[Trouble, int]] = collections.deque(maxlen=_WINDOW)

    def count_point(self, trouble: Trouble, lateness: int) -> None:
        self._recent.append((trouble, max(lateness, 0)))

    def worst(self) -> Trouble:
        """The latest trouble of the cause that has cost most time."""
        lost = collections.Counter[Cause]()
        for trouble, lateness in self._recent:
            lost[trouble.cause] += lateness
        latest = {trouble.cause: trouble for trouble, _ in self._recent}
        return latest[lost.most_common(1)[0][0]] if lost else SLOW_STORE
