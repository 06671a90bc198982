"""The progress of an instant restore, on a terminal."""

from typing import TextIO

from consnap_agent.restore.instant import standing
from consnap_agent.store.fills import Status


class LoadingLine:
    """It stays empty until `begin`, so that it does not run into the command's other lines."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._is_on = False

    def begin(self) -> None:
        self._is_on = self._stream.isatty()

    def show(self, status: Status) -> None:
        if self._is_on and status.total:
            print(
                f"\r\033[Kloading: {standing.describe_progress(status)}", end="", file=self._stream
            )
            self._stream.flush()

    def close(self) -> None:
        if self._is_on:
            self._is_on = False
            print("\r\033[K", end="", file=self._stream, flush=True)
