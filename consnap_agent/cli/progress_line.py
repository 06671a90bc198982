"""One line that is drawn again and again, on a terminal alone."""

import contextlib
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

from consnap_agent.units import format_size

_PERIOD_SECONDS = 0.1


class ProgressLine:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._due = 0.0

    def show(self, text: str) -> None:
        if self._stream.isatty() and time.monotonic() >= self._due:
            self._due = time.monotonic() + _PERIOD_SECONDS
            width = shutil.get_terminal_size().columns - 1
            print(f"\r\033[K{text[:width]}", end="", file=self._stream, flush=True)

    def close(self) -> None:
        if self._due:
            self._due = 0.0
            print("\r\033[K", end="", file=self._stream, flush=True)


def share(done: int, total: int) -> str:
    return f"{min(100 * done // max(total, 1), 100)}% of {format_size(total)}"


@contextlib.contextmanager
def ticking(stream: TextIO, describe: Callable[[], str]) -> Iterator[None]:
    """Show what a block is doing, and for how long it has. The block must print nothing."""
    if not stream.isatty():
        yield
        return
    line, started, is_over = ProgressLine(stream), time.monotonic(), threading.Event()

    def tick() -> None:
        # A terminal that has gone must not end the work.
        with contextlib.suppress(OSError), contextlib.closing(line):
            while True:
                line.show(f"{describe()}, {time.monotonic() - started:.0f} s")
                if is_over.wait(_PERIOD_SECONDS):
                    return

    (thread := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
