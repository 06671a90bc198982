"""Showing a protection's progress."""

import contextlib
import math
import shutil
import time
from typing import TextIO

from consnap_agent.cli.progress_line import share
from consnap_agent.progress import Progress
from consnap_agent.units import format_duration, format_size

_LOG_PERIOD_SECONDS = 5
# For news whose figures keep changing
_REMINDER_SECONDS = 60


def describe(progress: Progress) -> str:
    if not progress.points:
        done, total = progress.epoch_bytes_done, progress.epoch_bytes
        if not total:
            return "first point: preparing"
        if 100 * done < total:
            return f"first point: reading {format_size(total)}"
        return f"first point: {share(done, total)}"
    parts = [
        f"{progress.points} point{'s' if progress.points > 1 else ''}",
        f"pause {format_duration(progress.pause)}",
    ]
    if progress.achieved_interval:
        parts.append(f"interval {format_duration(progress.achieved_interval)}")
        parts.append(f"{progress.write_rate / 1e6:.1f} MB/s")
    parts.append(f"store {format_size(progress.store_size)}")
    if progress.late:
        parts.append(f"{progress.late} late")
    if progress.shortfall:
        parts.append("cut short by the cap")
    return ", ".join(parts)


class LiveLine:
    """One line, redrawn, on a terminal. In a log: a line now and then, and at each change."""

    def __init__(self, stream: TextIO, count: int | None = None) -> None:
        """After `count` points, the command sums up by itself."""
        self._count = count
        self._stream = stream
        self._terminal = stream.isatty()
        self._trouble = self._notice = ""
        self._reminded_at: dict[str, float] = {}
        self._first_point = True
        self._logged_at = -float(_LOG_PERIOD_SECONDS)
        self._logged_quarter = 0
        self._first_size = 0

    def _write(self, text: str) -> None:
        # A terminal that has gone must not end the protection.
        with contextlib.suppress(OSError):
            self._stream.write(text)
            self._stream.flush()

    def clear(self) -> None:
        if self._terminal:
            self._write("\r\x1b[K")

    def _remind(self, topic: str, text: str, now: float) -> None:
        if text and now - self._reminded_at.get(topic, -math.inf) >= _REMINDER_SECONDS:
            self._reminded_at[topic] = now
            self._write(f"{text}\n")

    def show(self, progress: Progress) -> None:
        self.clear()
        if progress.trouble != self._trouble:
            self._trouble = progress.trouble
            self._write(f"{progress.trouble or 'points are coming again'}\n")

        if progress.notice != self._notice:
            self._notice = progress.notice
            self._write(progress.notice and f"{progress.notice}\n")

        if progress.points and self._first_size:
            self._write(f"first point: {share(self._first_size, self._first_size)}\n")
        self._first_size = 0 if progress.points else progress.epoch_bytes
        quarter = self._first_size and 4 * progress.epoch_bytes_done // self._first_size

        now = time.monotonic()
        self._remind("cap", progress.shortfall, now)
        self._remind("delay", progress.delay and f"points are late: {progress.delay}", now)
        if self._terminal:
            self._write(describe(progress)[: shutil.get_terminal_size().columns - 1])
        elif progress.points != self._count and (
            now - self._logged_at >= _LOG_PERIOD_SECONDS
            or (self._first_point and progress.achieved_interval)
            or self._logged_quarter < quarter < 4
        ):
            self._logged_quarter = quarter
            self._logged_at, self._first_point = now, not progress.achieved_interval
            self._write(describe(progress) + "\n")
