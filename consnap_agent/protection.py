"""A protection: points of one VM, on time, through whatever goes wrong."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from typing import assert_never

from consnap_agent import on_demand, phases
from consnap_agent.capture import attached
from consnap_agent.conf import Settings
from consnap_agent.engines import choice
from consnap_agent.engines.base import Engine, FineEvent
from consnap_agent.errors import Cause, IntervalTooShort, MonitorError, Unsupported
from consnap_agent.machine import Instant
from consnap_agent.monitors.address import Address
from consnap_agent.progress import Progress
from consnap_agent.protecting import reporting
from consnap_agent.protecting.inbox import Adjust, Confine, Inbox, Request, Rewind, Stop, TakePoint
from consnap_agent.protecting.reconnection import Reconnection
from consnap_agent.protecting.recorder import Recorder
from consnap_agent.protecting.schedule import PASSING, Schedule
from consnap_agent.protecting.standby import Standby
from consnap_agent.protecting.trouble import Trouble
from consnap_agent.reclaim.background import BackgroundReclaimer
from consnap_agent.store import names
from consnap_agent.store.store import Store
from consnap_agent.units import SECOND

_STARTING_SECONDS = 0.05


class _Stopped(Exception):
    """Unwinds the protection, wherever it is."""


class Protection:
    """The loop, and the one place that serves requests. `protecting/` has the parts."""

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
            knows_instant_rewinds=True,
        )
        self._address = address
        self._store = store
        self._settings = settings
        self._flush = settings.flush_controller()
        self._inbox = Inbox(store.backend)
        self._reporter = reporting.Reporter(self.progress, store.backend, report)
        self._recorder = Recorder(store, self._flush, self.progress)
        self._reclaimer = BackgroundReclaimer(store, settings, self._flush, self.progress)
        self._stop_at = math.inf
        self._may_come_back = True

    def stop(self) -> None:
        """Safe in a signal handler, and from another thread. A rewind is finished first."""
        self._inbox.post(Stop())

    def end(self) -> None:
        """As `stop`, but for good: QEMU stops tracking changes at once."""
        self._may_come_back = False
        self.stop()

    def adjust(self, settings: Settings) -> None:
        """Take on another interval and allowance."""
        self._inbox.post(Adjust(settings))

    def confine(self, room: int | None) -> None:
        """Take no point that would bring the store over `room` bytes, but for a restore's."""
        self._inbox.post(Confine(room))

    def run(self, count: int | None = None, duration: int | None = None) -> None:
        """Protect until stopped, for `count` points, or for `duration` from the first point."""
        self._store.check_writable()
        try:
            standby = Standby(self._store, self._settings.backend)
            with contextlib.suppress(_Stopped), phases.claim() as self._phase, standby.running():
                self._serve_posted()
                self._run_connections(count, duration)
        finally:
            self._reclaimer.close()
            if self._recorder.writer:
                self._reporter.report(is_last=True)
            self._recorder.close()

    def _serve(self, request: Request) -> None:
        match request:
            case Stop():
                raise _Stopped
            case Adjust(settings):
                self._flush.set_allowance(settings.flush_mode, settings.io_limit)
                self._settings = dataclasses.replace(self._settings, interval=settings.interval)
                if capturer := self._recorder.capturer:
                    capturer.interval = self._choose_interval(capturer.engine)
            case Confine(room):
                self._recorder.room.limit = room
            case TakePoint(wish):
                self._take_point_on_demand(wish)
            case Rewind(asked):
                self._recorder.rewind(asked)
            case _:
                assert_never(request)

    def _serve_posted(self) -> None:
        for request in self._inbox.posted():
            self._serve(request)

    def _choose_interval(self, engine: Engine) -> int:
        try:
            interval = engine.choose_interval(self._settings.interval)
        except IntervalTooShort as error:
            if not (self._settings.may_stretch_interval and error.shortest):
                raise
            interval = error.shortest
        if interval != self.progress.interval:
            self.progress.interval, self._schedule = interval, Schedule(interval, self._phase)
            self._reporter.restart()
        return interval

    def _run_connections(self, count: int | None, duration: int | None) -> None:
        reconnection = Reconnection(self._address, self._settings.reconnect)
        while True:
            while self._store.backend.is_locked(names.STARTING_LOCK):
                self._serve_posted()
                time.sleep(_STARTING_SECONDS)
            try:
                with attached(
                    self._address, self._store, self._settings, lambda: self._may_come_back
                ) as (monitor, engine):
                    self._choose_interval(engine)
                    if engine.name != self.progress.engine:
                        self.progress.engine = engine.name
                        self.progress.notice = choice.shortfall(engine)
                    self._recorder.attach(monitor, engine)
                    reconnection.attached()
                    self._run_epochs(count, duration)
                    return
            except (MonitorError, Unsupported) as error:
                if not self._recorder.writer:
                    raise
                self._recorder.detach()
                found, self._schedule.due = reconnection.lost(error)
                self._reporter.note(found)
                self._wait_until_due()

    def _run_epochs(self, count: int | None, duration: int | None) -> None:
        progress = self.progress
        self._schedule.restart()
        was_paced = False
        while True:
            started = time.monotonic_ns()
            taken = self._recorder.take_point(self._observe)
            if isinstance(taken, Trouble):
                self._reporter.note(taken)
                self._schedule.failed(taken.cause, self._flush.due)
            else:
                self._reporter.count_point(taken, was_paced=was_paced)
                if progress.points == count:
                    return
                if progress.points == 1 and duration is not None:
                    self._stop_at = time.monotonic_ns() + duration
                # The first point may take many intervals, and that is not lateness.
                if self._schedule.succeeded(self._flush.due) and progress.points > 1:
                    progress.late += 1
            was_paced = self._flush.due > started + progress.interval
            self._wait_until_due()

    def _take_point_on_demand(self, wish: on_demand.Wish) -> None:
        taken = self._recorder.take_point(self._observe, within_room=wish.within_room)
        if isinstance(taken, Trouble):
            self._reporter.note(taken)
            # The asker is waiting, and any later point will do.
            if taken.cause in PASSING:
                self._schedule.failed(taken.cause, self._flush.due)
        elif wish.within_room:
            self._reporter.note(None)

    def _is_trouble_over(self) -> bool:
        """For an epoch that has reached its pause."""
        if self.progress.cause == Cause.STORAGE_QUOTA:
            return self._recorder.room.holds_what_is_wanted()
        return self.progress.cause in PASSING

    def _observe(self, event: FineEvent) -> None:
        self._reporter.meter.count_event(event)
        # A first point may take hours, and is not to be blamed for them on what held it up before.
        if isinstance(event, Instant) and not self.progress.points and self._is_trouble_over():
            self._reporter.note(None)
        if self._attend() and self._recorder.capturer and self._inbox.is_rewind_waiting():
            self._recorder.capturer.hurry()

    def _attend(self) -> bool:
        """What must happen several times a second, even in an epoch. Return whether it did."""
        if time.monotonic_ns() >= self._stop_at:
            self.stop()
        if is_due := self._reporter.is_due():
            self._reclaimer.attend(store_failed=self._recorder.must_recover)
            self._reporter.report()
        self._serve_posted()
        return is_due

    def _wait_until_due(self) -> None:
        while True:
            self._attend()
            now = time.monotonic_ns()
            # A wish for a point is served even if one is due, for it may be exempt from the room.
            may_take_point = bool(self._recorder.capturer) and now >= self._flush.due
            for request in self._inbox.between_epochs(may_take_point=may_take_point):
                self._serve(request)
            if (left := self._schedule.due - time.monotonic_ns()) <= 0:
                return
            time.sleep(min(left, reporting.PERIOD) / SECOND)
