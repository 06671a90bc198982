"""One epoch, from the engine through the flush controller into the store."""

import dataclasses
import time
from collections.abc import Callable

from consnap_agent.engines.base import Data, End, Engine, Event, Zeroes
from consnap_agent.flush import FlushController
from consnap_agent.machine import Instant
from consnap_agent.monitors.base import Monitor
from consnap_agent.store.records import Kind, Point
from consnap_agent.store.writer import Writer

# Abandoned epochs may pile up this many times the VM's size before they are thrown away.
_MAX_CARRIED = 3


@dataclasses.dataclass(frozen=True)
class Epoch:
    """`point` is None if the epoch was abandoned."""

    end: End
    point: Point | None


class Capturer:
    """Takes points of one attached VM.

    An OSError from the store leaves it usable once the writer has recovered. Any other exception
    leaves the engine in mid-epoch, fit only to be closed.
    """

    def __init__(
        self, monitor: Monitor, engine: Engine, writer: Writer, flush: FlushController
    ) -> None:
        self._monitor = monitor
        self._engine = engine
        self._writer = writer
        self._flush = flush
        self._carry = False

    def take_point(
        self,
        observe: Callable[[Event], None] = lambda event: None,
        *,
        gap_after: int = 2**63,
        stay_paused: bool = False,
        kind: Kind = Kind.TIMED,
    ) -> Epoch:
        """`observe` sees each event before the store does."""
        started = time.monotonic_ns()
        carry, self._carry = self._carry, False
        if self._writer.heal():
            carry = False
        self._flush.observe_guest(self._monitor.guest_io_bytes)
        events = self._engine.capture(self._writer.base_epoch, carry=carry, stay_paused=stay_paused)

        failure: OSError | None = None
        vm_size = 0
        for event in events:
            observe(event)
            if isinstance(event, Instant):
                vm_size = sum(region.size for region in event.shape.regions)
            # After a failure the epoch is still read to its end, to keep the stream in step.
            if not failure:
                try:
                    self._store(event)
                except OSError as error:
                    failure = error
                    self._engine.suspend(0)
        if failure:
            raise failure

        assert isinstance(event, End)
        if event.outcome == "complete":
            point = self._writer.commit(started, gap_after, kind)
            self._flush.end_slice()
            return Epoch(event, point)
        if vm_size and self._writer.uncommitted_bytes > _MAX_CARRIED * vm_size:
            self._writer.recover()
        else:
            self._carry = True
        return Epoch(event, None)

    def _store(self, event: Event) -> None:
        if isinstance(event, Instant):
            self._writer.begin(event)
        elif isinstance(event, Zeroes):
            self._writer.put_zeroes(event.region, event.runs)
        elif isinstance(event, Data):
            started = time.monotonic_ns()
            size = self._writer.put(event.region, event.units, event.rows)
            if self._flush.add(size, started):
                self._writer.flush()
                self._flush.observe_guest(self._monitor.guest_io_bytes)
                self._engine.suspend(self._flush.end_slice())
