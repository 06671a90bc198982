"""A protection: points of one VM, on time, through whatever goes wrong."""

import contextlib
import dataclasses
import errno
import math
import time
from collections.abc import Callable

from consnap_agent import on_demand, phases
from consnap_agent.capture import Capturer, Epoch, attached
from consnap_agent.conf import Settings
from consnap_agent.engines import choice
from consnap_agent.engines.base import Engine, Event
from consnap_agent.errors import (
    ConSnapError,
    MonitorError,
    ProtocolError,
    RewindFailed,
    StoreError,
    StoreInUse,
)
from consnap_agent.machine import Identity
from consnap_agent.monitors.address import Address
from consnap_agent.progress import Meter, Progress
from consnap_agent.reclaim.background import BackgroundReclaimer
from consnap_agent.restore import requests
from consnap_agent.restore.rewind import Rewinder, Rewound
from consnap_agent.store import reserve
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer
from consnap_agent.timer import Timer
from consnap_agent.units import DAY, MILLISECOND, SECOND

_RETRY = 100 * MILLISECOND
_REPORT_PERIOD = 250 * MILLISECOND
_PUBLISH_PERIOD = SECOND
_MAX_BACKOFF = 8 * SECOND
# A domain is known to come back; a bare QEMU that has ended seldom does.
_RECONNECT = {"qmp": 5 * SECOND, "libvirt": 36500 * DAY}


class _Stopped(Exception):
    """Unwinds the protection, wherever it is."""


class Protection:
    def __init__(
        self,
        address: Address,
        store: Store,
        settings: Settings,
        report: Callable[[Progress], None] = lambda progress: None,
    ) -> None:
        self.progress = Progress(
            address=str(address),
            retention=str(settings.retention or ""),
            max_size=settings.max_size or 0,
        )
        self._address = address
        self._store = store
        self._settings = settings
        self._report = report
        self._meter = Meter(self.progress)
        self._flush = settings.flush_controller()
        self._reclaimer = BackgroundReclaimer(store, settings, self._flush, self.progress)
        self._writer: Writer | None = None
        self._capturer: Capturer | None = None
        self._must_recover = self._interval_changed = False
        self._stop_at = math.inf
        self._reported = self._published = 0

    def stop(self) -> None:
        """Safe in a signal handler, and from another thread. A rewind is finished first."""
        self._stop_at = 0

    def adjust(self, settings: Settings) -> None:
        """Take on another interval and allowance. Call it from `report`."""
        self._flush.set_allowance(settings.flush_mode, settings.io_limit)
        self._settings = dataclasses.replace(self._settings, interval=settings.interval)
        if self._capturer:
            self._interval_changed |= self._choose_interval(self._capturer.engine)
            self._capturer.interval = self.progress.interval

    def _choose_interval(self, engine: Engine) -> bool:
        """Return whether it has changed."""
        interval = engine.choose_interval(self._settings.interval)
        if changed := interval != self.progress.interval:
            self.progress.interval, self._timer = interval, Timer(interval, phase=self._phase)
            self._meter.restart()
        return changed

    def run(self, count: int | None = None, duration: int | None = None) -> None:
        """Protect until stopped, for `count` points, or for `duration` from the first point."""
        self._store.check_writable()
        try:
            with contextlib.suppress(_Stopped), phases.claim() as self._phase:
                self._run_connections(count, duration)
        finally:
            self._reclaimer.close()
            if self._writer:
                self._report(self.progress)
                self.progress.publish(self._store.backend)
                # An epoch that was cut short may have written as much as the whole VM.
                if self._writer.carrying:
                    with contextlib.suppress(OSError, StoreError):
                        self._writer.recover()
                self._writer.close()

    def _run_connections(self, count: int | None, duration: int | None) -> None:
        patience = self._settings.reconnect
        if patience is None:
            patience = _RECONNECT[self._address.monitor]
        give_up_at = 0
        while True:
            try:
                with attached(self._address, self._store, self._settings) as (monitor, engine):
                    self._choose_interval(engine)
                    if engine.name != self.progress.engine:
                        self.progress.engine = engine.name
                        self.progress.notice = choice.shortfall(engine)
                    self._writer = self._writer or self._open_writer(monitor.identity())
                    self._capturer = Capturer(
                        monitor, engine, self._writer, self._flush, self.progress.interval
                    )
                    self._run_epochs(self._capturer, count, duration)
                    return
            except MonitorError as error:
                now = time.monotonic_ns()
                if not self._writer:
                    raise
                if self._capturer:
                    self._capturer, self._must_recover = None, True
                    give_up_at, cause = now + patience, error
                if now >= give_up_at:
                    raise MonitorError(
                        f"{cause}; the points are safe, and `consnap protect` goes on from them "
                        "once the VM is back"
                    ) from None
                self.progress.trouble = f"{cause}; waiting for it to come back"
                self._sleep_until(now + 2 * _RETRY)

    def _open_writer(self, vm: Identity) -> Writer:
        # The open segment cannot be reclaimed, so it must be small beside the cap.
        segment_size = (self._settings.max_size or 16 * reserve.SIZE) // 16
        try:
            writer = Writer(self._store, vm, segment_size)
        except OSError as error:
            raise StoreError(self._explain(error)) from None
        self.progress.store_size = self._store.size()
        return writer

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
                not_before = max(not_before, now + min(_RETRY << min(failures, 10), _MAX_BACKOFF))
                failures += 1

            start = self._timer.next_start(not_before)
            # The first point may take many intervals, and that is not lateness.
            if progress.points > 1 and start.late:
                progress.late += 1
            self._sleep_until(start.at)

    def _mend(self, capturer: Capturer) -> Rewinder:
        """Put right what a failure has left, in the writer and in the guest."""
        if self._must_recover:
            capturer.writer.recover()
            self._must_recover = False
        rewinder = Rewinder(self._store, capturer)
        try:
            if settled := rewinder.finish_interrupted():
                self.progress.notice = str(settled)
        except RewindFailed as error:
            self.progress.notice = str(error)
        return rewinder

    def _run_epoch(self, capturer: Capturer) -> Epoch | None:
        """Return None if the store failed."""
        try:
            self._mend(capturer)
            epoch = capturer.take_point(self._observe)
        except OSError as error:
            self._must_recover = True
            self.progress.trouble = self._explain(error)
            # Frees what the epoch had written, for reclamation and for the status.
            with contextlib.suppress(OSError):
                capturer.writer.recover()
            self._published = 0
            return None

        if not epoch.point:
            self.progress.abandoned += 1
            self.progress.trouble = epoch.end.reason
            if epoch.end.outcome == "staging-full":
                self.progress.trouble += "; if this lasts, raise --staging or use a faster store"
        return epoch

    def _serve_request(self) -> None:
        request = requests.take(self._store.backend)
        if not request:
            return
        result: Rewound | ConSnapError = RewindFailed("the protection ended before it could rewind")
        try:
            if not self._capturer:
                raise RewindFailed(f"cannot rewind now: {self.progress.trouble}")
            if request.instance not in (None, self._capturer.engine.state().instance):
                raise RewindFailed(f"the store {self._store} is protecting another QEMU")
            result = self._mend(self._capturer).rewind(request.point)
            self.progress.notice = str(result)
        except OSError as error:
            result, self._must_recover = StoreError(self._explain(error)), True
        except ConSnapError as error:
            result = error
            if isinstance(error, MonitorError | ProtocolError | StoreInUse):
                raise
        finally:
            with contextlib.suppress(OSError):
                requests.answer(self._store.backend, request, result)

    def _observe(self, event: Event) -> None:
        self._meter.count_event(event)
        if self._attend() and self._capturer and requests.is_waiting(self._store.backend):
            self._capturer.hurry()

    def _attend(self) -> bool:
        """What must happen several times a second, even in an epoch. Return whether it did."""
        now = time.monotonic_ns()
        if now >= self._stop_at:
            raise _Stopped
        if now - self._reported < _REPORT_PERIOD:
            return False
        self._reported = now
        self._reclaimer.attend(store_failed=self._must_recover)
        self._report(self.progress)
        if now - self._published >= _PUBLISH_PERIOD:
            self._published = now
            self.progress.publish(self._store.backend)
        return True

    def _sleep_until(self, wake_at: int) -> None:
        while True:
            self._attend()
            self._serve_request()
            if (left := wake_at - time.monotonic_ns()) <= 0 or self._interval_changed:
                self._interval_changed = False
                return
            is_allowed = time.monotonic_ns() >= self._flush.due
            if self._capturer and is_allowed and on_demand.take_wish(self._store.backend):
                self._run_epoch(self._capturer)
                continue
            time.sleep(min(left, _REPORT_PERIOD) / SECOND)
