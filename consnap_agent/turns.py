"""Taking turns with Nova at a VM. The stock engine needs QEMU's one migration, as Nova does.

The turn is a lock on a file that the agent makes in the handover folder, and Nova can read.
"""

import contextlib
import fcntl
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

Turn = Callable[[], contextlib.AbstractContextManager[bool]]


def _path(folder: str, server_id: str) -> Path:
    return Path(folder, f"{server_id}.turn")


def _try_lock(fd: int, mode: int) -> bool:
    try:
        fcntl.flock(fd, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextlib.contextmanager
def offered(folder: str | None, server_id: str | None) -> Iterator[Turn]:
    """For the engine. Its turn never waits, and tells whether it was had."""
    if not (folder and server_id):
        yield lambda: contextlib.nullcontext(True)
        return

    @contextlib.contextmanager
    def turn() -> Iterator[bool]:
        try:
            yield _try_lock(fd, fcntl.LOCK_EX)
        finally:
            fcntl.flock(fd, fcntl.LOCK_UN)

    # The file stays, for Nova may hold it while one worker ends and the next starts.
    fd = os.open(_path(folder, server_id), os.O_RDONLY | os.O_CREAT)
    try:
        os.fchmod(fd, 0o640)
        yield turn
    finally:
        os.close(fd)


@contextlib.contextmanager
def taken(folder: str, server_id: str, patience_seconds: float) -> Iterator[None]:
    """For Nova. It waits for a point that is under way, but goes ahead in the end."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            fd = stack.enter_context(open(_path(folder, server_id), "rb")).fileno()
            give_up_at = time.monotonic() + patience_seconds
            while not _try_lock(fd, fcntl.LOCK_SH) and time.monotonic() < give_up_at:
                time.sleep(0.05)
        yield
