"""A protection: points of one VM, on time, through whatever goes wrong."""

import contextlib
import errno
import math
import time
from collections.abc import Callable, Iterator

from consnap_agent import plugins
from consnap_agent.capture import Capturer, Epoch
from consnap_agent.conf import Settings
from consnap_agent.engines.base import Engine, Event
from consnap_agent.errors import MonitorError, StoreError
from consnap_agent.flush import FlushController
from consnap_agent.monitors.base import Monitor
from consnap_agent.progress import Meter, Progress
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer
from consnap_agent.timer import Timer
from consnap_agent.units import MILLISECOND, SECOND

_POLL = 100 * MILLISECOND
_REPORT_PERIOD = 250 * MILLISECOND
_PUBLISH_PERIOD = SECOND
_MAX_BACKOFF = 8 * SECOND


class _Stopped(Exception):
    """Unwinds the protection, wherever it is."""


class Protection:
    def __init__(
        self,
        connect: Callable[[], Monitor],
        store: Store,
        settings: Settings,
        report: Callable[[Progress], None] = lambda progress: None,
    ) -> None:
        self.progress = Progress(settings.interval)
        self._connect = connect
        self._store = store
        self._settings = settings
        self._report = report
        self._engine_class: type[Engine] = plugins.load("engine", settings.engine)
        self._meter = Meter(self.progress)
        self._timer = Timer(settings.interval)
        self._flush = FlushController(
            settings.flush_mode, settings.io_limit, slice_size=settings.slice, floor=settings.floor
        )
        self._writer: Writer | None = None
        self._store_failed = False
        self._stop_at = math.inf
        self._reported = self._published = 0

    def stop(self) -> None:
        """Safe in a signal handler, and from another thread."""
        self._stop_at = 0

    def run(self, count: int | None = None, duration: int | None = None) -> None:
        """Protect until stopped, for `count` points, or for `duration` from the first point."""
        self._store.check_writable()
        try:
            with contextlib.suppress(_Stopped):
                self._run_connections(count, duration)
        finally:
            if self._writer:
                self.progress.publish(self._store.backend)
                self._writer.close()

    def _run_connections(self, count: int | None, duration: int | None) -> None:
        give_up_at = 0
        while True:
            try:
                with self._attached() as capturer:
                    give_up_at = -1
                    self._run_epochs(capturer, count, duration)
                    return
            except MonitorError as error:
                now = time.monotonic_ns()
                if not self._writer:
                    raise
                if give_up_at < 0:
                    give_up_at, cause = now + self._settings.reconnect, error
                    self._store_failed = True
                if now >= give_up_at:
                    raise MonitorError(
                        f"{cause}; the points are safe, and `consnap protect` goes on from them "
                        "once the VM is back"
                    ) from None
                self.progress.trouble = f"{cause}; waiting for it to come back"
                self._sleep_until(now + _POLL)

    @contextlib.contextmanager
    def _attached(self) -> Iterator[Capturer]:
        """The store is not touched before the VM has passed every check."""
        with contextlib.closing(self._connect()) as monitor:
            vm = monitor.identity()
            self._store.check_vm(vm)
            with contextlib.closing(self._engine_class(monitor, self._settings)) as engine:
                if not self._writer:
                    try:
                        self._writer = Writer(self._store, vm)
                    except OSError as error:
                        raise StoreError(self._explain(error)) from None
                    self.progress.store_size = self._store.size()
                yield Capturer(monitor, engine, self._writer, self._flush)

    def _explain(self, error: OSError) -> str:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            return f"the store {self._store} is full; make room, or run `consnap reclaim`"
        return f"cannot write to the store {self._store}: {error.strerror}; check its file system"

    def _run_epochs(self, capturer: Capturer, count: int | None, duration: int | None) -> None:
        progress, failures = self.progress, 0
        self._timer.restart()
        while True:
            epoch = self._run_epoch(capturer)
            now, not_before = time.monotonic_ns(), self._flush.due
            if epoch and epoch.point:
                self._meter.count_point(epoch.point)
                progress.trouble, failures = "", 0
                if progress.points == count:
                    return
                if progress.points == 1 and duration is not None:
                    self._stop_at = min(self._stop_at, now + duration)
            elif not epoch or epoch.end.outcome in ("staging-full", "failed"):
                # Epochs that keep failing late cost the guest and the store, so space them out.
                not_before = max(not_before, now + min(_POLL << min(failures, 10), _MAX_BACKOFF))
                failures += 1

            start = self._timer.next_start(not_before)
            # The first point may take many intervals, and that is not lateness.
            if progress.points > 1 and start.late:
                progress.late += 1
            self._sleep_until(start.at)

    def _run_epoch(self, capturer: Capturer) -> Epoch | None:
        """Return None if the store failed."""
        assert self._writer
        gap_after = max(3 * self._settings.interval, SECOND)
        try:
            if self._store_failed:
                self._writer.recover()
                self._store_failed = False
            epoch = capturer.take_point(self._observe, gap_after=gap_after)
        except OSError as error:
            self._store_failed = True
            self.progress.trouble = self._explain(error)
            self._published = 0
            return None

        if not epoch.point:
            self.progress.abandoned += 1
            self.progress.trouble = epoch.end.reason
            if epoch.end.outcome == "staging-full":
                self.progress.trouble += "; if this lasts, raise --staging or use a faster store"
        return epoch

    def _observe(self, event: Event) -> None:
        self._meter.count_event(event)
        self._attend()

    def _attend(self) -> None:
        """What has to happen several times a second, in an epoch and between epochs."""
        now = time.monotonic_ns()
        if now >= self._stop_at:
            raise _Stopped
        if now - self._reported >= _REPORT_PERIOD:
            self._reported = now
            self._report(self.progress)
        if now - self._published >= _PUBLISH_PERIOD:
            self._published = now
            self.progress.publish(self._store.backend)

    def _sleep_until(self, wake_at: int) -> None:
        while True:
            self._attend()
            if (left := wake_at - time.monotonic_ns()) <= 0:
                return
            time.sleep(min(left, _POLL) / SECOND)
