"""One line that is drawn again and again, on a terminal alone."""

import shutil
import time
from typing import TextIO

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
