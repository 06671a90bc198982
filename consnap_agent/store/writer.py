"""Adding points to a store."""

import contextlib
import dataclasses
import time
from typing import Self

import numpy as np
import xxhash

from consnap_agent.errors import Damaged, ProtocolError
from consnap_agent.machine import (
    DEVICES,
    PAGE_SIZE,
    Bytes,
    EpochId,
    Identity,
    Indexes,
    Instant,
    Region,
    Shape,
)
from consnap_agent.store import appending, damage, documents, maps, names, pages, records, reserve
from consnap_agent.store.clock import HistoryClock
from consnap_agent.store.encoding import Encoder
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Kind, Point
from consnap_agent.store.store import Store
from consnap_agent.units import MILLISECOND

# Beyond this many batches, scanning the state is cheaper than remembering them.
_MAX_BATCHES = 256


@dataclasses.dataclass
class _Pending:
    """What has been put since the last commit."""

    start: int
    units: list[Indexes] = dataclasses.field(default_factory=list)
    received_bytes: int = 0


class Writer:
    """The one writer. For each point: `begin`, any number of `put`s, then `commit`.

    A `begin` without a `commit` before it carries what was put over to the next point. After an
    OSError, nothing but `recover` or `close` may be called.
    """

    def __init__(self, store: Store, vm: Identity, segment_size: int = reserve.SIZE) -> None:
        self._segment_size = segment_size
        self._store = store
        self._backend = store.backend
        self._log = appending.Log(self._backend, 0)

        store.check_writable()
        store.check_vm(vm)
        self._backend.prepare()
        with contextlib.ExitStack() as resources:
            try:
                resources.enter_context(self._backend.lock(names.WRITER_LOCK))
            except BlockingIOError:
                raise store.in_use() from None
            if not store.exists():
                store.create(vm)
            store.check_vm(vm)
            self._seed = store.header.seed
            self._encoder = Encoder(self._backend, self._seed)
            self._clock = HistoryClock(self._backend)
            self._journal = resources.enter_context(
                contextlib.closing(appending.Journal(self._backend))
            )
            self.recover()
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._log.close()
        self._resources.close()

    def recover(self) -> None:
        """Drop all that is uncommitted, and stand on the newest point as the store has it."""
        self._log.close()
        self._journal.check_fence()
        with self._store.reading() as history:
            self.newest = history.catalog.newest()
            self._next_id = history.catalog.last_id + 1
            number = appending.delete_uncommitted(self._backend, self.newest)
            self._log = appending.Log(self._backend, max(number, self._log.number + 1))
            self.stand_on(history, self.newest)
        self._resumed = False

    def _make_ready(self) -> None:
        """All that needs room waits until here, so that a full store can still be opened."""
        self._log.size_limit = min(reserve.require(self._backend) // 2, self._segment_size)
        if not self._resumed:
            # A damaged last record keeps its id, so the journal cannot go on from the one before.
            intact = self.newest and self.newest.id == self._next_id - 1
            self._journal.resume(self.newest if intact else None)
            self._resumed = True

    def stand_on(self, history: History, point: Point | None) -> None:
        """Make `point` the parent of the next."""
        self.parent = point
        # What the engine must send the changes since, unless `carrying`; None for everything
        self.base_epoch: EpochId | None = None
        self.carrying = False
        self.shape: Shape | None = None
        self.state = maps.empty()
        self._chain: list[Point] = []
        self._undelivered: dict[Region, int] = {}
        self._pending = _Pending(self._log.position)
        self._healing = False
        if not point:
            return
        try:
            self.state, self._chain = history.state(point), history.chain(point)[::-1]
        except Damaged:
            # The next point is stored whole, and owes nothing to this one.
            self.parent = None
            return
        self.shape, self._shape_key = history.shape(point), point.shape
        self.base_epoch = EpochId(point.series, point.epoch)
        self.forget(damage.absent(history, self.state))

    def forget(self, units: Indexes) -> None:
        """Have the engine send everything again, and store these damaged units afresh."""
        if len(units) and self.shape:
            self.state[units] = maps.empty(1)
            self._chain = []
            self.base_epoch, self.carrying = None, False
            self._undelivered = {r: r.units for r in self.shape.regions if r != DEVICES}

    def heal(self) -> None:
        """Act on what `verify` has found. Call before an epoch."""
        if not self._healing and (positions := damage.reported(self._backend)) is not None:
            self._healing = True
            self._chain = []
            hit = np.isin(self.state["position"], positions)
            self.forget(np.flatnonzero(hit | np.isin(self.state["key_position"], positions)))

    @property
    def uncommitted_bytes(self) -> int:
        """Before compression."""
        return self._pending.received_bytes

    def begin(self, instant: Instant) -> None:
        self._make_ready()
        self._instant, self.carrying = instant, True
        # Read now, for the wall clock may step before a long epoch commits.
        self._reading = self._clock.reading(instant.taken_at, self.newest)
        if instant.shape != self.shape:
            self._reshape(instant.shape)
        size = DEVICES.unit_size
        rows = np.frombuffer(instant.devices + bytes(-len(instant.devices) % size), np.uint8)
        self.put(DEVICES, np.arange(len(rows) // size), rows.reshape(-1, size))

    def _reshape(self, shape: Shape) -> None:
        """Keep what is known of each region that is still there, even if resized."""
        value = shape.to_json()
        self._shape_key = xxhash.xxh3_64_intdigest(documents.encode(value))
        if documents.bad_copies(self._backend, names.shape(self._shape_key)):
            documents.write(self._backend, names.shape(self._shape_key), value)

        if self.shape and self.shape.regions == shape.regions:
            self.shape = shape
            return

        old_spans = self.shape.spans if self.shape else {}
        known = {(r.kind, r.name, r.unit_size): span for r, span in old_spans.items()}
        state = maps.empty(shape.units)
        for region, span in shape.spans.items():
            if old_span := known.get((region.kind, region.name, region.unit_size)):
                entries = maps.with_data(self.state[old_span][: region.units])
                entries["unit"] = entries["unit"].astype(np.int64) + span.start - old_span.start
                maps.apply(state, entries)

        self._undelivered = {
            region: self._undelivered.get(region, 0) if region in old_spans else region.units
            for region in shape.regions
            if region != DEVICES
        }
        self.shape, self.state, self._chain = shape, state, []

    def _first_unit(self, region: Region, delivered: int) -> int:
        assert self.shape
        if self._undelivered.get(region):
            self._undelivered[region] = max(self._undelivered[region] - delivered, 0)
        return int(self.shape.spans[region].start)

    def put(self, region: Region, units: Indexes, rows: Bytes, *, quick: bool = False) -> int:
        """Return the bytes written. Zeroes, and units that are as they were, cost none.

        With `quick`, time counts for more than size.
        """
        units = units + self._first_unit(region, len(units))
        self._pending.received_bytes += rows.nbytes
        hashes = pages.identify(rows, self._seed)
        zero = ~hashes.any(axis=1)
        self._wipe(units[zero])

        previous = maps.select(self.state, units)
        fresh = np.flatnonzero(~zero & (hashes != previous["hash"]).any(axis=1))
        if not len(fresh):
            return 0
        if len(fresh) < len(rows):
            previous, rows = maps.select(previous, fresh), rows[fresh]
        entries, data = self._encoder.encode(previous, rows, self._log.number, quick=quick)
        lengths = entries["length"].astype(np.int64)
        entries["unit"] = units[fresh]
        entries["hash"] = hashes[fresh]
        entries["position"] = self._log.append_data(data) + np.cumsum(lengths) - lengths
        self._change(entries)
        return len(data)

    def put_zeroes(self, region: Region, runs: Indexes) -> None:
        firsts, counts = runs.T
        start = self._first_unit(region, int(counts.sum()))
        for first, count in zip((firsts + start).tolist(), counts.tolist(), strict=True):
            self._wipe(np.flatnonzero(self.state["length"][first : first + count]) + first)

    def _wipe(self, units: Indexes) -> None:
        if len(units) and len(units := units[self.state["length"][units] > 0]):
            entries = maps.empty(len(units))
            entries["unit"] = units
            entries["position"] = self._pending.start
            self._change(entries)

    def _change(self, entries: Entries) -> None:
        maps.apply(self.state, entries)
        if len(self._pending.units) <= _MAX_BATCHES:
            self._pending.units.append(entries["unit"].astype(np.int64))

    def flush(self) -> None:
        self._log.sync()

    def _map_since(self, base: Point | None) -> Entries:
        if not self._chain:
            return maps.with_data(self.state)
        if base is self._chain[-1] and len(self._pending.units) <= _MAX_BATCHES:
            units = np.concatenate([np.empty(0, np.int64), *self._pending.units])
            return maps.select(self.state, np.unique(units))
        return maps.select(self.state, self.state["position"] >= (base.end if base else 1))

    def commit(self, started: int, gap_after: int = 2**63, kind: Kind = Kind.TIMED) -> Point:
        """Make the point durable, and then visible.

        `started` is when its epoch began, on the monotonic clock. A longer time than
        `gap_after` since the newest point is recorded as a gap in the history.
        """
        if any(self._undelivered.values()):
            raise ProtocolError("QEMU's engine left out part of the VM; restart the protection")
        if self._log.position == self._pending.start:
            # Positions date the entries, so each point must have some of its own.
            self._log.append_data(b"\0")

        point_id, instant = self._next_id, self._instant
        height = records.height_of(point_id) if self._chain else records.FRESH_START
        chain = [link for link in self._chain if records.MAX_HEIGHT > height <= link.height]
        base = chain[-1] if chain else None
        entries = self._map_since(base)
        map_offset = self._log.append_map(point_id, entries)
        self._log.sync()

        own = maps.select(entries, entries["position"] >= self._pending.start)
        data_bytes = int(maps.frames_of(own, self._pending.start)["length"].sum())
        silence = self._reading - self.newest.clock if self.newest else 0
        point = Point(
            id=point_id,
            parent=self.parent.id if self.parent else 0,
            base=base.id if base else 0,
            taken_at=instant.taken_at,
            clock=self._reading,
            end=self._log.position,
            shape=self._shape_key,
            series=instant.epoch.series,
            disk_bytes=maps.covered_bytes(instant.shape, own, "disk"),
            stored_bytes=data_bytes + maps.stored_size(len(entries)) + records.SIZE,
            ram_pages=maps.covered_bytes(instant.shape, own, "ram") // PAGE_SIZE,
            epoch=instant.epoch.number % 2**32,
            map_file=self._log.number,
            map_offset=map_offset,
            map_count=len(entries),
            devices_size=len(instant.devices),
            pause_ms=instant.pause / MILLISECOND,
            duration_ms=(time.monotonic_ns() - started) / MILLISECOND,
            gap_ms=silence / MILLISECOND if silence > gap_after else 0,
            height=height,
            kind=kind,
        )
        # As the record has it, with its narrower floats.
        point = Point.of(point.to_record()[0])
        self._journal.append(point)

        self.newest = self.parent = point
        self.base_epoch, self.carrying = instant.epoch, False
        self._chain = [*chain, point]
        self._next_id += 1
        self._pending = _Pending(point.end)
        if self._healing:
            self._healing = False
            damage.clear(self._backend)
        return point
