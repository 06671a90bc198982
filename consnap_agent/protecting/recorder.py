"""The work that needs the writer and the engine: points and rewinds, and mending after them."""

import contextlib

from consnap_agent.capture import Capturer, FineObserver
from consnap_agent.engines.base import Engine, FineEvent
from consnap_agent.errors import (
    Cause,
    ConSnapError,
    MonitorError,
    NoEngine,
    ProtocolError,
    RewindFailed,
    StoreError,
    StoreInUse,
    Unsupported,
)
from consnap_agent.flush import FlushController
from consnap_agent.monitors.base import Monitor
from consnap_agent.progress import Progress
from consnap_agent.protecting import trouble
from consnap_agent.protecting.room import NoRoom, Room
from consnap_agent.protecting.trouble import Trouble
from consnap_agent.restore import requests
from consnap_agent.restore.rewind import Rewinder, Rewound
from consnap_agent.store import reserve
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer
from consnap_agent.units import MIB

# The open segment cannot be reclaimed, so it must be small beside the cap and the room.
_SEGMENTS_IN_A_LIMIT = 16


class Recorder:
    """The writer lasts from the first `attach` to `close`, and the capturer while QEMU does."""

    def __init__(self, store: Store, flush: FlushController, progress: Progress) -> None:
        self.room = Room(store)
        self.capturer: Capturer | None = None
        self.writer: Writer | None = None
        self.must_recover = False
        self._store, self._flush, self._progress = store, flush, progress

    def attach(self, monitor: Monitor, engine: Engine) -> None:
        if not self.writer:
            limits = self._progress.max_size, self.room.limit and max(self.room.limit, 16 * MIB)
            sizes = [limit // _SEGMENTS_IN_A_LIMIT for limit in limits if limit]
            try:
                self.writer = Writer(self._store, monitor.identity(), min([reserve.SIZE, *sizes]))
            except OSError as error:
                raise trouble.store_error(self._store, error) from None
            self._progress.store_size = self._store.size()
        self.capturer = Capturer(monitor, engine, self.writer, self._flush, self._progress.interval)

    def detach(self) -> None:
        self.capturer, self.must_recover = None, True

    def close(self) -> None:
        if self.writer:
            # An epoch that was cut short may have written as much as the whole VM.
            if self.writer.carrying:
                with contextlib.suppress(OSError, StoreError):
                    self.writer.recover()
            self.writer.close()

    def _mend(self, capturer: Capturer) -> Rewinder:
        """Put right what a failure has left, in the writer and in the guest."""
        if self.must_recover:
            capturer.writer.recover()
            self.must_recover = False
        rewinder = Rewinder(self._store, capturer)
        try:
            if settled := rewinder.finish_interrupted():
                self._progress.notice = str(settled)
        except RewindFailed as error:
            self._progress.notice = str(error)
        return rewinder

    def _want_room(self) -> Trouble:
        self._progress.wanted_room = self.room.wanted
        return trouble.of_room(self.room.wanted, self.room.limit or 0)

    def take_point(self, observe: FineObserver, *, within_room: bool = True) -> Point | Trouble:
        capturer, room = self.capturer, self.room
        assert capturer

        def watch(event: FineEvent) -> None:
            room.observe(event)
            observe(event)

        try:
            self._mend(capturer)
            if not room.begin() and within_room:
                if capturer.writer.carrying:
                    capturer.writer.recover()
                return self._want_room()
            epoch = capturer.take_point(watch, spend=room.spend if within_room else None)
        except OSError as error:
            self.must_recover = True
            # Frees what the epoch had written, for reclamation and for the status.
            with contextlib.suppress(OSError):
                capturer.writer.recover()
            if isinstance(error, NoRoom):
                room.overflowed()
                return self._want_room()
            failure = trouble.store_error(self._store, error)
            return Trouble(failure.cause, str(failure))

        if not epoch.point:
            self._progress.abandoned += 1
            return trouble.of_end(epoch.end)
        room.stored(epoch.point)
        self._progress.wanted_room = 0
        return epoch.point

    def rewind(self, asked: requests.Request) -> None:
        """The room does not bind its safety point: a restore must stay possible."""
        result: Rewound | ConSnapError = RewindFailed("the protection ended before it could rewind")
        try:
            if not self.capturer:
                reason = f"cannot rewind now: {self._progress.trouble}"
                raise RewindFailed(reason, cause=Cause.QEMU_UNREACHABLE)
            if asked.instance not in (None, self.capturer.engine.state().instance):
                raise RewindFailed(f"the store {self._store} is protecting another QEMU")
            result = self._mend(self.capturer).rewind(asked.point, asked.fill)
            # Whoever has asked for it tells the rest, perhaps on the same terminal.
            self._progress.notice = f"a new branch begins from point {result.target}"
        except OSError as error:
            result, self.must_recover = trouble.store_error(self._store, error), True
        except ConSnapError as error:
            result = error
            # An engine that cannot rewind instantly can still protect.
            is_fatal = isinstance(error, MonitorError | ProtocolError | StoreInUse | Unsupported)
            if is_fatal and not isinstance(error, NoEngine):
                raise
        finally:
            self.room.forget_size()
            with contextlib.suppress(OSError):
                requests.answer(self._store.backend, asked, result)
