"""A restore's further steps for a point that is not in its server's present store."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator

from consnap_agent.capture import Capturer
from consnap_agent.engines.base import Engine
from consnap_agent.errors import Cause, ConSnapError, RewindFailed
from consnap_agent.flush import FlushController
from consnap_agent.machine import EpochId
from consnap_agent.monitors.base import Monitor
from consnap_agent.restore import export
from consnap_agent.restore.destination import Destination
from consnap_agent.service.messages import RestoreOrder, Ticket
from consnap_agent.service.nova_driver.disk_watch import DiskWatch
from consnap_agent.service.pool import Pool
from consnap_agent.service.refusals import Unavailable
from consnap_agent.service.transfer import channel, contents
from consnap_agent.store import intent, pins, reserve
from consnap_agent.store.records import Kind, Point
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer
from consnap_agent.times import UNDO_PERIOD
from consnap_agent.units import format_size

LOG = logging.getLogger("consnap.restore")

# For the other host's agent to come back, from the last piece that it sent
_PATIENCE_SECONDS = 60
_MAX_BREAKS = 3


class _Fetch:
    def __init__(self, pool: Pool, store: Store, check_wanted: Callable[[], None]) -> None:
        self._pool, self._store, self._check_wanted = pool, store, check_wanted
        self._heard_at, self._begun = time.monotonic(), 0

    def _check_room(self, size: int) -> None:
        """The pool's other stores must be able to go on."""
        self._begun += 1
        if self._pool.space()[1] < size * 3 // 2 + 4 * reserve.SIZE:
            raise ConSnapError(
                f"the server's host has no room for a copy of the point, of {format_size(size)}",
                cause=Cause.STORE_FULL,
            )

    def _attending(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            self._heard_at = time.monotonic()
            self._check_wanted()
            yield piece

    def _keep(self, pieces: Iterator[bytes]) -> Point:
        return contents.store_point(self._attending(pieces), self._store, self._check_room)

    def from_copy(self, copy: Store, point_id: int) -> Point:
        with copy.reading() as history, export.naming_damage(point := history.point(point_id)):
            return self._keep(contents.of_point(history, point, copy.header.vm))

    def run(self, ticket_now: Callable[[], Ticket | None]) -> Point:
        failure = Unavailable("the compute node that holds the point does not answer; try again")
        while time.monotonic() < self._heard_at + _PATIENCE_SECONDS and self._begun < _MAX_BREAKS:
            self._check_wanted()
            if ticket := ticket_now():
                try:
                    with contextlib.closing(channel.fetch(ticket)) as pieces:
                        return self._keep(pieces)
                except Unavailable as error:
                    if str(error) != str(failure):
                        LOG.warning("From %s:%s: %s", ticket["address"], ticket["port"], error)
                    failure = error
            time.sleep(0.5)
        raise failure


def fetch(
    pool: Pool,
    order: RestoreOrder,
    ticket_now: Callable[[], Ticket | None],
    check_wanted: Callable[[], None],
) -> tuple[Store, int]:
    """Return a store here that has the point, and its id there. No load waits on another host."""
    store = pool.scratch(order["id"], order.get("key", ""))
    if store.exists():
        with store.reading() as history:
            if point := history.catalog.newest():
                return store, point.id
    fetching = _Fetch(pool, store, check_wanted)
    if order.get("from_copy"):
        return store, fetching.from_copy(pool.copy(order["copy"]), order["point"]).id
    return store, fetching.run(ticket_now).id


class Safeguard:
    """For `transplant`: keeps the server's disks in its present store, as a rewind would."""

    def __init__(self, store: Store, watch: DiskWatch) -> None:
        self._store, self._watch = store, watch

    def _pin(self, point: Point) -> None:
        pin = pins.Pin("before a restore", point.clock + UNDO_PERIOD)
        pins.add(self._store.backend, point.id, pin)

    def _take(self, monitor: Monitor, engine: Engine, destination: Destination) -> EpochId | None:
        with Writer(self._store, monitor.identity()) as writer:
            before = writer.base_epoch
            capturer = Capturer(monitor, engine, writer, FlushController())
            epoch = capturer.take_point(destination.observe, stay_paused=True, kind=Kind.SAFETY)
            if not epoch.point:
                raise RewindFailed(f"cannot take the safety point: {epoch.end.reason}; try again")
            self._pin(epoch.point)
            # A new series begins with everything.
            return None if before and before.series == epoch.point.series else writer.base_epoch

    def __call__(
        self, monitor: Monitor, engine: Engine, destination: Destination
    ) -> EpochId | None:
        seen = None
        if earlier := self._watch.new_points(Kind.SAFETY):
            self._pin(earlier[0])
        # Disks that a rewind has left mixed have a safety point already.
        elif not intent.read(self._store.backend):
            seen = self._take(monitor, engine, destination)
        self._watch.suspect()
        return seen
