"""Reclamation beside a protection.

It has a process of its own: in a thread it would take the interpreter's lock from the epochs.
The two exchange lines of JSON, and the child ends when its input closes.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import os
import signal
import subprocess
import sys
import time
from typing import TYPE_CHECKING, Any

from consnap_agent.copies import opening
from consnap_agent.errors import ConSnapError
from consnap_agent.flush import FlushController, FlushMode
from consnap_agent.lines import Lines
from consnap_agent.reclaim.reclaimer import Outcome, paced_by, reclaim
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store.store import Store
from consnap_agent.units import MIB, SECOND

# The child has no use for these, and is smaller without them.
if TYPE_CHECKING:
    from consnap_agent.conf import Settings
    from consnap_agent.progress import Progress

# Reclamation may write up to twice what is captured, so it gets that share of the allowance.
_RATE_SHARE = 2 / 3
_RESTART_SECONDS = 5


class BackgroundReclaimer:
    """The protection's side."""

    def __init__(
        self, store: Store, settings: Settings, flush: FlushController, progress: Progress
    ) -> None:
        self._wanted = bool(settings.retention or settings.max_size)
        self._store, self._flush = store, flush
        self._progress = progress
        self._job = {
            "backend": settings.backend,
            "location": store.backend.location,
            "retention": str(settings.retention or ""),
            "max_size": settings.max_size,
        }
        shortest = settings.retention.tiers[0].horizon if settings.retention else 60 * SECOND
        self._period = min(max(shortest / 4 / SECOND, 1), 60)
        self._process: subprocess.Popen[bytes] | None = None
        self._busy = False
        self._failure = ""
        self._due = self._earliest = 0.0

    def _start(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # Ctrl-C is for the protection, which then ends this one.
            process_group=0,
            # Fixing the threshold makes glibc hand large arrays back when they are freed.
            env=os.environ | {"MALLOC_MMAP_THRESHOLD_": str(MIB), "OPENBLAS_NUM_THREADS": "1"},
        )
        assert self._process.stdin and self._process.stdout
        self._lines = Lines(self._process.stdout.fileno(), self._process.stdin.fileno())

    def _rate(self) -> int:
        paced = self._flush.mode != FlushMode.OFF
        return int(self._flush.available_rate * _RATE_SHARE) if paced else 0

    def attend(self, *, store_failed: bool) -> None:
        """Start a reclamation if one is due, and put the news of one into the progress."""
        now, progress = time.monotonic(), self._progress
        urgent = store_failed or progress.store_size > (progress.max_size or math.inf)
        try:
            if self._wanted and not self._busy and now >= (self._earliest if urgent else self._due):
                if not self._process:
                    self._start()
                job = self._job | {"secret": opening.secret_of(self._store)}
                self._lines.send(job=job, rate=self._rate())
                self._busy = True
            for message in self._lines.receive() if self._busy else ():
                if "wrote" in message:
                    self._flush.add(message["wrote"], time.monotonic_ns())
                    self._lines.send(rate=self._rate())
                else:
                    self._finish(message, now)
        except (EOFError, OSError):
            self.close()
            self._due = self._earliest = now + _RESTART_SECONDS
            self._fail("its process ended, and will be started again")

    def _fail(self, reason: str) -> None:
        self._progress.notice = self._failure = f"reclamation failed: {reason}"

    def _finish(self, message: dict[str, Any], now: float) -> None:
        progress = self._progress
        # However large the store, reclaiming it takes a fraction of one core.
        self._busy, self._earliest = False, now + max(0.25, message["cpu_seconds"])
        self._due = now + max(self._period, 4 * message["cpu_seconds"])
        if "error" in message:
            self._fail(message["error"])
            return
        outcome = Outcome(**message["outcome"])
        progress.store_size, progress.shortfall = outcome.size, outcome.shortfall
        if outcome.cap_news() or progress.notice == self._failure:
            progress.notice = outcome.cap_news()

    def close(self) -> None:
        """A reclamation may be cut short anywhere."""
        if self._process:
            with self._process:
                self._process.kill()
        self._process, self._busy = None, False


def _run_job(lines: Lines, job: dict[str, Any], rate: int) -> Outcome:
    flush = FlushController(FlushMode.FIXED if rate else FlushMode.OFF, rate)
    sleep, unreported = paced_by(flush), 0

    def pace(size: int) -> None:
        nonlocal unreported
        unreported += size
        if unreported >= MIB:
            lines.send(wrote=unreported)
            unreported = 0
        for message in lines.receive():
            flush.io_limit = message["rate"]
        sleep(size)

    store = opening.reopen(job["location"], job["backend"], job["secret"])
    retention = Retention.parse(job["retention"]) if job["retention"] else None
    return reclaim(store, retention, job["max_size"], pace)


def _serve() -> None:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    lines = Lines(sys.stdin.fileno(), sys.stdout.fileno())
    while True:
        for message in lines.receive(None):
            if "job" in message:
                started = time.process_time()
                result: dict[str, Any]
                try:
                    result = {"outcome": dataclasses.asdict(_run_job(lines, **message))}
                except (ConSnapError, OSError) as error:
                    result = {"error": str(error)}
                lines.send(cpu_seconds=time.process_time() - started, **result)


if __name__ == "__main__":
    with contextlib.suppress(EOFError):
        _serve()
