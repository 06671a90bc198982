"""The progress of an instant restore, on a terminal."""

from typing import TextIO

from consnap_agent.cli.progress_line import ProgressLine
from consnap_agent.restore.instant import standing
from consnap_agent.store.fills import Status


class LoadingLine:
    """It stays empty until `begin`, so that it does not run into the command's other lines."""

    def __init__(self, stream: TextIO) -> None:
        self._line = ProgressLine(stream)
        self._is_on = False

    def begin(self) -> None:
        self._is_on = True

    def show(self, status: Status) -> None:
        if self._is_on and status.total:
            self._line.show(f"loading: {standing.describe_progress(status)}")

    def close(self) -> None:
        self._is_on = False
        self._line.close()
