"""Keeping a protection's progress up to date, and telling its caller and its store."""

import time
from collections.abc import Callable

from consnap_agent.progress import Meter, Progress
from consnap_agent.protecting import trouble
from consnap_agent.protecting.trouble import Trouble
from consnap_agent.store.backend import Backend
from consnap_agent.store.records import Point
from consnap_agent.units import MILLISECOND, SECOND

PERIOD = 250 * MILLISECOND
_PUBLISH_PERIOD = SECOND


class Reporter:
    def __init__(
        self, progress: Progress, backend: Backend, tell: Callable[[Progress], None]
    ) -> None:
        self._progress, self._backend, self._tell = progress, backend, tell
        self.meter = Meter(progress)
        self._reported = self._published = self._troubled_since = 0
        self.restart()

    def restart(self) -> None:
        """The pace so far says nothing of what follows."""
        self.meter.restart()
        self._delays = trouble.Delays()
        self._previous: Point | None = None
        self._trouble: Trouble | None = None
        self._progress.delay = self._progress.delay_cause = ""

    def note(self, found: Trouble | None) -> None:
        """Say why points do not come, or with None, that they do."""
        progress = self._progress
        if found and not progress.trouble:
            self._troubled_since = time.monotonic_ns()
        if found and found.cause != progress.cause:
            self._published = 0
        self._trouble = found or self._trouble
        progress.cause, progress.trouble = found or ("", "")

    def count_point(self, point: Point, *, was_paced: bool) -> None:
        progress = self._progress
        # The first point may take many intervals, and that is not lateness.
        if self._previous and progress.points > 1:
            blamed = self._trouble or (trouble.IO_LIMIT if was_paced else trouble.SLOW_STORE)
            self._delays.count_point(blamed, point.clock - self._previous.clock - progress.interval)
        self._previous, self._trouble = point, None
        self.meter.count_point(point)
        self.note(None)
        worst = self._delays.worst() if progress.is_behind() else ("", "")
        progress.delay_cause, progress.delay = worst

    def is_due(self) -> bool:
        return time.monotonic_ns() - self._reported >= PERIOD

    def report(self, *, is_last: bool = False) -> None:
        progress, now = self._progress, time.monotonic_ns()
        self._reported = now
        progress.troubled_for = now - self._troubled_since if progress.trouble else 0
        self._tell(progress)
        if is_last or now - self._published >= _PUBLISH_PERIOD:
            self._published = now
            progress.publish(self._backend)
