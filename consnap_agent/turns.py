"""Taking turns with Nova at a VM. The stock engine needs QEMU's one migration, as Nova does.

There are two locks, on files that the agent makes in the handover folder and Nova can read: the
turn itself, and Nova's wish for it.
"""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path


def _paths(folder: str, server_id: str) -> list[Path]:
    return [Path(folder, f"{server_id}.{lock}") for lock in ("wish", "turn")]


@contextlib.contextmanager
def _trying(fd: int, mode: int) -> Iterator[bool]:
    try:
        fcntl.flock(fd, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        yield False
        return
    try:
        yield True
    finally:
        fcntl.flock(fd, fcntl.LOCK_UN)


class Turn:
    """The engine's side, which never waits. Without a folder there is no Nova to yield to."""

    def __init__(self, folder: str | None, server_id: str | None) -> None:
        # The files stay, for Nova may hold them while one worker ends and the next starts.
        paths = _paths(folder, server_id) if folder and server_id else []
        self._fds = [os.open(path, os.O_RDONLY | os.O_CREAT) for path in paths]
        for fd in self._fds:
            os.fchmod(fd, 0o640)

    def _try(self, index: int) -> contextlib.AbstractContextManager[bool]:
        return (
            _trying(self._fds[index], fcntl.LOCK_EX) if self._fds else contextlib.nullcontext(True)
        )

    def take(self) -> contextlib.AbstractContextManager[bool]:
        """It tells whether the turn was had."""
        return self._try(1)

    def is_wanted(self) -> bool:
        with self._try(0) as is_free:
            return not is_free

    def close(self) -> None:
        for fd in self._fds:
            os.close(fd)


@contextlib.contextmanager
def taken(folder: str, server_id: str, patience_seconds: float) -> Iterator[None]:
    """Nova's side. It waits for the engine to give its point up, but goes ahead in the end."""
    give_up_at = time.monotonic() + patience_seconds
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            for path in _paths(folder, server_id):
                fd = stack.enter_context(open(path, "rb")).fileno()
                while not stack.enter_context(_trying(fd, fcntl.LOCK_SH)):
                    if time.monotonic() >= give_up_at:
                        break
                    time.sleep(0.05)
        yield
