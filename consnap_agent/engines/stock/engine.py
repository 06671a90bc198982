"""The stock engine's face: epochs as events, and loads."""

import contextlib
import os
import time
from collections.abc import Iterable, Iterator
from concurrent import futures

import numpy as np

from consnap_agent import turns
from consnap_agent.conf import Settings
from consnap_agent.engines.base import Data, End, Engine, EngineState, Event, Quiet, Zeroes
from consnap_agent.engines.stock import cleanup, disks, loading, migration, snapshot, spool, support
from consnap_agent.engines.stock.snapshot import Abandoned, Frozen, Snapshot
from consnap_agent.engines.untrusted import checked, text
from consnap_agent.errors import (
    CommandError,
    ConSnapError,
    Incompatible,
    IntervalTooShort,
    InvalidValue,
    RewindFailed,
    Unsupported,
)
from consnap_agent.formats import migration_reader
from consnap_agent.formats.migration_reader import Stream
from consnap_agent.formats.migration_stream import Section
from consnap_agent.machine import EpochId, Instant, Shape
from consnap_agent.monitors.base import Monitor
from consnap_agent.units import GIB, SECOND, format_duration, format_size

_DEFAULT_INTERVAL = 30 * SECOND
_SHORTEST_INTERVAL = 10 * SECOND
_SECONDS_PER_GIB = 5
# QEMU answers no one while it saves a stopped guest.
_MAX_STOPPED_RAM = 16 * GIB
_STOPPED = ("paused", "prelaunch", "io-error")
_QUIET_SECONDS = 0.1
_NOVA = "Nova is working on the server"
_REMEDY = "use the patched QEMU from `consnap build-qemu`"


class StockEngine(Engine):
    name = "stock"
    abilities = frozenset()
    # The first that QEMU accepts is used.
    methods: tuple[str, ...] = (migration.BACKGROUND, migration.PRE_COPY)

    def __init__(self, monitor: Monitor, settings: Settings) -> None:
        self._monitor, self._unshared = monitor, settings.unshared
        self._suspended_until = 0
        self._is_closing = False
        self._shape: Shape | None = None
        with contextlib.ExitStack() as stack, checked(_REMEDY):
            self._check(settings)
            self._ram = sum(monitor.execute("query-memory-size-summary").values())
            stack.enter_context(cleanup.claim(monitor))
            self._turn = turns.Turn(settings.turns, monitor.identity().uuid)
            stack.callback(self._turn.close)
            cleanup.settle(monitor)
            if obstacle := support.obstacle(monitor, self._unshared):
                raise Unsupported(f"cannot protect this VM: {text(obstacle)}")
            spool.withdraw_all(monitor)
            self._spool = stack.enter_context(
                contextlib.closing(spool.Spool(monitor, settings.spool))
            )
            self._thread = stack.enter_context(futures.ThreadPoolExecutor(1))
            self._guard = cleanup.Guard(monitor)
            stack.callback(self._guard.release)
            self._resources = stack.pop_all()

    def _check(self, settings: Settings) -> None:
        if self._monitor.qemu_version() < support.OLDEST_QEMU:
            oldest = ".".join(map(str, support.OLDEST_QEMU))
            raise Unsupported(f"this QEMU is too old for the stock engine; use {oldest} or later")
        if not (os.path.isdir(settings.spool) and os.access(settings.spool, os.W_OK | os.X_OK)):
            raise InvalidValue(
                f"spool: cannot write to {settings.spool!r}; name a local folder with `protect "
                "--spool`, or as `spool` in the configuration file"
            )

    def choose_interval(self, wanted: int | None) -> int:
        shortest = max(_SHORTEST_INTERVAL, -(-self._ram // GIB) * _SECONDS_PER_GIB * SECOND)
        if wanted is not None and wanted < shortest:
            raise IntervalTooShort(
                f"{format_duration(wanted)} is too short an interval for the stock engine, which "
                f"reads all {format_size(self._ram)} of RAM for each point; give "
                f"{shortest // SECOND}s or more; or {_REMEDY}",
                shortest=shortest,
            )
        return wanted or max(_DEFAULT_INTERVAL, shortest)

    def _hindrance(self, stay_paused: bool) -> End | None:
        monitor, state = self._monitor, self._monitor.run_state()
        if not migration.is_over(migrated := monitor.execute("query-migrate")):
            return End("busy", "the VM is being migrated, saved or loaded", {})
        # Until it runs, QEMU may hold the images' tables as they were before the migration.
        has_arrived = state == "paused" and migrated.get("status") and "ram" not in migrated
        if has_arrived and disks.find(monitor) and not monitor.guest_io_bytes():
            return End("busy", "the guest has not run since it was migrated or loaded", {})
        if monitor.execute("query-jobs"):
            return End("busy", "a block job is under way", {})
        if state not in (_STOPPED if stay_paused else ("running", *_STOPPED)):
            return End("busy", f"the VM is in state '{text(state)}'", {})
        if state in ("paused", "io-error") and self._ram > _MAX_STOPPED_RAM:
            return End("busy", "the VM is too large to be saved while paused; resume it", {})
        if not stay_paused and self.state().half_rewound:
            return End("busy", "the guest is half rewound", {})
        if obstacle := support.obstacle(monitor, self._unshared):
            return End("unsupported", text(obstacle), {})
        return None

    def _check_wanted(self) -> None:
        if self._is_closing:
            raise Abandoned("the protection is ending")
        if self._turn.is_wanted():
            raise Abandoned(_NOVA)

    def _freeze(self, base: EpochId | None, stay_paused: bool) -> tuple[Snapshot, Frozen] | End:
        """Runs in a thread of its own, so that neither the store nor Ctrl-C lengthens a pause."""
        with self._turn.take() as is_ours:
            if not is_ours:
                return End("busy", _NOVA, {})
            if hindrance := self._hindrance(stay_paused):
                return hindrance
            disks.drop_bitmaps(self._monitor, keep=base)
            taking = Snapshot(self._monitor, self._spool, base, self._check_wanted)
            try:
                return taking, taking.take(self.methods)
            except Abandoned as error:
                return End("busy", str(error), {})
            except CommandError as error:
                return End("failed", f"QEMU could not take the point: {text(str(error))}", {})
            except OSError as error:
                room = format_size(max(taking.room, self._spool.too_little))
                reason = (
                    f"cannot spool {room} or more for a point: {error.strerror}; make "
                    f"room in `{self._spool.folder}`, or name another folder with --spool"
                )
                return End("failed", reason, {})
            finally:
                cleanup.settle(self._monitor)

    def _shape_of(self, stream: Stream, found: list[disks.Disk]) -> Shape:
        """No devices are listed, for QMP does not give their addresses as the patched QEMU does."""
        kind = self._monitor.execute("qom-get", {"path": "/machine", "property": "type"})
        self._shape = Shape.of(
            [*stream.places, *(disk.region for disk in found)],
            machine=text(kind).removesuffix("-machine"),
            qemu_version=".".join(map(str, self._monitor.qemu_version())),
            preamble=stream.preamble,
            section_footers=stream.section_footers,
        )
        return self._shape

    def _events(self, taken: Snapshot, frozen: Frozen) -> Iterator[Event]:
        scanning = self._thread.submit(migration_reader.scan, frozen.source)
        while futures.wait([scanning], _QUIET_SECONDS).not_done:
            yield Quiet()
        stream, (disk_bytes, disk_changes) = scanning.result(), taken.backup.read()
        devices = stream.devices
        if frozen.run_state == "running":
            devices = migration_reader.as_running(devices)
        yield Instant(
            epoch=frozen.epoch,
            shape=self._shape_of(stream, taken.disks),
            taken_at=frozen.taken_at,
            pause=frozen.pause,
            run_state=text(frozen.run_state),
            devices=devices,
            pending_bytes=sum(block.size for block in stream.places) + disk_bytes,
        )
        for block, places in stream.places.items():
            if not places.all():
                yield Zeroes.of(block, np.flatnonzero(places == 0))
            for pages, rows in migration_reader.pages(frozen.source, places):
                yield Data(block, pages, rows)
        yield from disk_changes
        yield End("complete", "", {})

    def capture(
        self, base: EpochId | None, *, carry: bool = False, stay_paused: bool = False
    ) -> Iterator[Event]:
        """All RAM is sent each time, and the writer stores what differs."""
        with checked(_REMEDY):
            freezing = self._thread.submit(self._freeze, base, stay_paused)
            while futures.wait([freezing], _QUIET_SECONDS).not_done:
                yield Quiet()
            result = freezing.result()
            for event in [result] if isinstance(result, End) else self._events(*result):
                while isinstance(event, Data) and (
                    (left := self._suspended_until - time.monotonic_ns()) > 0
                ):
                    time.sleep(min(left / SECOND, _QUIET_SECONDS))
                    yield Quiet()
                if isinstance(event, End):
                    self._spool.empty()
                yield event

    def suspend(self, duration: int) -> None:
        """Only the way from the spool to the store is held back."""
        self._suspended_until = time.monotonic_ns() + duration

    @contextlib.contextmanager
    def _using_the_spool(self) -> Iterator[None]:
        try:
            with checked(_REMEDY):
                yield
        except CommandError as error:
            raise RewindFailed(text(str(error))) from None
        finally:
            cleanup.settle(self._monitor)
            self._spool.empty()

    def describe(self) -> Shape:
        if self._monitor.run_state() != "prelaunch":
            # Nothing in an unpatched QEMU could keep a half-rewound guest from running.
            raise Incompatible(
                "the stock engine cannot rewind a guest that has run; restore the point cold with "
                f"`consnap restore` or `consnap export`, and to rewind later points, {_REMEDY}"
            )
        with self._using_the_spool():
            stream = migration_reader.scan(snapshot.save_stopped(self._monitor, self._spool))
            return self._shape_of(stream, disks.find(self._monitor))

    def state(self) -> EngineState:
        with checked(_REMEDY):
            note = loading.note(self._monitor).read()
            is_half = bool(note.get("half")) and self._monitor.run_state() == "prelaunch"
            return EngineState(cleanup.instance(self._monitor), int(note.get("token", 0)), is_half)

    def reset(self, token: int) -> None:
        """Each load resets the machine, and one of nothing does no more."""
        shape = self._shape or self.describe()
        loading.note(self._monitor).update(token=token, half=True)
        with self._using_the_spool():
            loading.load(self._monitor, self._spool, shape, [], bytes([Section.EOF]))

    def load(self, changes: Iterable[Data | Zeroes], devices: bytes, *, resume: bool) -> None:
        assert self._shape
        with self._using_the_spool():
            loading.load(self._monitor, self._spool, self._shape, changes, devices)
        loading.note(self._monitor).update(half=False)
        timing = {"initial": 50, "max": 550, "rounds": 5, "step": 100}
        self._monitor.execute("announce-self", timing)
        if resume:
            self._monitor.execute("cont")

    def close(self) -> None:
        self._is_closing = True
        with self._resources, contextlib.suppress(ConSnapError):
            self._thread.shutdown()
            cleanup.settle(self._monitor)
            self._spool.empty()
            disks.drop_bitmaps(self._monitor)
            spool.withdraw_all(self._monitor)
            self._guard.dismiss()
