"""One epoch, from the engine through the flush controller into the store."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator

from consnap_agent.conf import Settings
from consnap_agent.engines import choice, screening
from consnap_agent.engines.base import Data, End, Engine, Event, FineEvent, Patches, Zeroes
from consnap_agent.errors import ConSnapError
from consnap_agent.flush import FlushController, FlushMode
from consnap_agent.machine import Instant, Shape
from consnap_agent.monitors.address import Address
from consnap_agent.monitors.base import Monitor
from consnap_agent.store.records import Kind, Point
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer
from consnap_agent.units import MIB, SECOND

Observer = Callable[[Event], None]
FineObserver = Callable[[FineEvent], None]

# Abandoned epochs may pile up this many times the VM's size before they are thrown away.
_MAX_CARRIED = 3
# An epoch this large is compressed quickly, unless it has to wait for the allowance anyway.
_BULK_SIZE = 64 * MIB
# Once so many in a row have overrun their interval, any epoch is, and with the fastest codec.
_OVERRUNS = 2


@dataclasses.dataclass(frozen=True)
class Epoch:
    """`instant` is None if it was abandoned before the pause, and `point` if at all."""

    end: End
    instant: Instant | None
    point: Point | None = None


@contextlib.contextmanager
def attached(
    address: Address,
    store: Store,
    settings: Settings,
    may_come_back: Callable[[], bool] = lambda: True,
) -> Iterator[tuple[Monitor, Engine]]:
    """Attach to a VM that has passed every check. The store is only read."""
    choice.check(settings)
    with contextlib.closing(address.connect()) as monitor:
        store.check_vm(monitor.identity())
        settings = dataclasses.replace(settings, allows_encrypted_disks=store.is_encrypted())
        engine = choice.attach(monitor, settings)
        try:
            yield monitor, engine
        finally:
            # With no store, there is no point that a later agent could go on from.
            linger = 0
            with contextlib.suppress(ConSnapError):
                linger = settings.linger if may_come_back() and store.exists() else 0
            engine.leave(linger)


class Capturer:
    """Takes points of one attached VM.

    An OSError from the store leaves it usable once the writer has recovered. Any other exception
    leaves the engine in mid-epoch, fit only to be closed.
    """

    def __init__(
        self,
        monitor: Monitor,
        engine: Engine,
        writer: Writer,
        flush: FlushController,
        interval: int = 0,
    ) -> None:
        self.interval = interval
        self.monitor = monitor
        self.engine = engine
        self.writer = writer
        self._flush = flush
        is_safe = writer.is_encrypted and choice.spools_nothing(engine.name)
        self._screen = None if is_safe else screening.Screen(monitor)
        self._paced = True
        self._bulk = False
        self._overruns = 0
        self._spend: Callable[[int], None] | None = None
        self._engine_shape: Shape | None = None

    def hurry(self) -> None:
        """Stop pacing the epoch that is under way: someone is waiting for it."""
        if self._paced:
            self._paced = False
            self.engine.suspend(0)

    def take_point(
        self,
        observe: FineObserver = lambda event: None,
        *,
        stay_paused: bool = False,
        kind: Kind = Kind.TIMED,
        spend: Callable[[int], None] | None = None,
    ) -> Epoch:
        """`observe` sees each event before the store does.

        `spend` is told the size of each write, and may raise an OSError as the store would.
        """
        started = time.monotonic_ns()
        self._paced, self._spend = kind == Kind.TIMED, spend
        epoch = self._run_epoch(observe, stay_paused)
        if epoch.end.outcome == "complete":
            # A longer time between two points is a gap in the history.
            point = self.writer.commit(started, max(3 * self.interval, SECOND), kind)
            self._flush.end_slice()
            is_late = 0 < self.interval < time.monotonic_ns() - started
            self._overruns = self._overruns + 1 if is_late else 0
            return dataclasses.replace(epoch, point=point)

        if epoch.instant:
            vm_size = sum(region.size for region in epoch.instant.shape.regions)
            if self.writer.uncommitted_bytes > _MAX_CARRIED * vm_size:
                self.writer.recover()
        return epoch

    def catch_up(self, *, stopped: bool, observe: FineObserver = lambda event: None) -> Epoch:
        """Store what has changed, at full speed, and leave it for the next point to commit."""
        self._paced, self._spend = False, None
        self.engine.suspend(0)
        epoch = self._run_epoch(observe, stopped)
        if epoch.instant or stopped or epoch.end.outcome != "busy":
            return epoch

        # A guest too busy for a brief pause may be the very one that has to go back.
        def run_on(event: FineEvent) -> None:
            observe(event)
            if isinstance(event, Instant) and event.run_state == "running":
                self.monitor.execute("cont")

        return self._run_epoch(run_on, stay_paused=True)

    def _is_held_back(self) -> bool:
        return self._paced and self._flush.mode != FlushMode.OFF

    def _run_epoch(self, observe: FineObserver, stay_paused: bool) -> Epoch:
        writer = self.writer
        writer.heal()
        self._flush.observe_guest(self.monitor.guest_io_bytes)

        instant, failure = None, None
        for event in self.engine.capture_finely(
            writer.base_epoch,
            carry=writer.carrying,
            stay_paused=stay_paused,
            paced=self._is_held_back(),
        ):
            observe(event)
            if isinstance(event, Instant):
                event = instant = self._completed(event)
            # After a failure the epoch is still read to its end, to keep the stream in step.
            if not failure:
                try:
                    self._store(event)
                except OSError as error:
                    failure = error
                    self.hurry()
        if failure:
            raise failure
        assert isinstance(event, End)
        if instant and writer.lost:
            event = End("failed", writer.lost, event.counters)
        return Epoch(event, instant)

    def _completed(self, instant: Instant) -> Instant:
        if self._screen:
            self._screen.check_if_due(instant)
        changed, self._engine_shape = instant.shape != self._engine_shape, instant.shape
        shape = instant.shape
        if definition := self.monitor.definition(changed):
            shape = dataclasses.replace(shape, domain_xml=definition)
        # With a time in the future, a compromised QEMU could make the whole history expire.
        taken_at = min(instant.taken_at, time.time_ns())
        return dataclasses.replace(instant, shape=shape, taken_at=taken_at)

    def _store(self, event: FineEvent) -> None:
        if isinstance(event, Instant):
            is_behind = self._overruns >= _OVERRUNS
            self._bulk = is_behind or event.pending_bytes >= _BULK_SIZE
            self.writer.begin(event, is_behind=is_behind)
        elif isinstance(event, Zeroes):
            self.writer.put_zeroes(event.region, event.runs)
        elif isinstance(event, Data | Patches):
            started = time.monotonic_ns()
            quick = self._bulk and not self._is_held_back()
            if isinstance(event, Data):
                size = self.writer.put(event.region, event.units, event.rows, quick=quick)
            else:
                size = self.writer.put_patches(event.region, event.blocks, event.rows, quick=quick)
            if self._spend:
                self._spend(size)
            if event.region.kind == "disk" and self._flush.mode == FlushMode.ADAPTIVE:
                # Reading the clusters took from the guest's disk too.
                size += event.size
            if self._flush.add(size, started) and self._paced:
                self.writer.flush()
                self._flush.observe_guest(self.monitor.guest_io_bytes)
                self.engine.suspend(self._flush.end_slice())
