"""Room that is set aside, so that reclamation still works when the file system is full."""

import errno
import os

from consnap_agent.store import names
from consnap_agent.store.backend import Backend
from consnap_agent.units import MIB

SIZE = 64 * MIB
# Below this share of free space, the agent thins without waiting for the controller.
LOW_SPACE = 0.2


def restore(backend: Backend) -> int:
    """Return the reserve's size, which is less on a small file system."""
    return backend.reserve(names.RESERVE, SIZE)


def release(backend: Backend) -> None:
    backend.delete(names.RESERVE)


def require(backend: Backend) -> int:
    """For the writer, which may write only while the reserve is whole."""
    if not backend.exists(names.RESERVE) and backend.is_locked(names.RECLAIM_LOCK):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    return restore(backend)


def file_size(backend: Backend) -> int:
    """The largest segment or pack that the reserve has room to compact."""
    return (backend.list().get(names.RESERVE) or SIZE) // 2
