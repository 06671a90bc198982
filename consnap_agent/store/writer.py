"""Adding points to a store."""

import contextlib
import dataclasses
import functools
import time
from typing import Self

import numpy as np

from consnap_agent.errors import Damaged, ProtocolError
from consnap_agent.machine import (
    DEVICES,
    MAX_UNITS,
    PAGE_SIZE,
    Bytes,
    EpochId,
    Identity,
    Indexes,
    Instant,
    Region,
    Shape,
    TooLarge,
)
from consnap_agent.store import appending, damage, maps, names, records, reserve, shapes
from consnap_agent.store.change_log import ChangeLog
from consnap_agent.store.clock import HistoryClock
from consnap_agent.store.encoding import Encoder
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Kind, Point
from consnap_agent.store.state import State
from consnap_agent.store.store import FORMAT, Store
from consnap_agent.units import MILLISECOND

# So much is written beside the work on the next batch, if time counts.
_BACKGROUND_SIZE = 2**18
# So many clusters are read back for patches at a time.
_PATCHED_AT_ONCE = 64


@dataclasses.dataclass
class _Pending:
    """What has been put since the last commit."""

    start: int
    received_bytes: int = 0
    # The blocks of patched clusters that have stayed as they were
    spared_bytes: int = 0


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
        # A key that is missing must show before anything is changed.
        store.is_encrypted()
        self._backend.prepare()
        with contextlib.ExitStack() as resources:
            try:
                resources.enter_context(self._backend.lock(names.WRITER_LOCK))
            except BlockingIOError:
                raise store.in_use() from None
            if not store.exists():
                store.create(vm)
            store.check_vm(vm)
            store.check_unconverted()
            header, self._cipher = store.header, store.cipher
            self._encoder = Encoder(
                self._backend, header.seed, store_format=header.format, cipher=self._cipher
            )
            self._clock = HistoryClock(self._backend)
            self._journal = resources.enter_context(contextlib.closing(self._new_journal()))
            self.recover()
            self._resources = resources.pop_all()

    def _new_journal(self) -> appending.Journal:
        return appending.Journal(self._backend, self._cipher)

    @property
    def is_encrypted(self) -> bool:
        return bool(self._cipher)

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
        self._state, self._changes = State(), ChangeLog()
        # Why the epoch under way cannot be committed, if it cannot
        self.lost = ""
        self._chain: list[Point] = []
        self._undelivered: dict[Region, int] = {}
        self._pending = _Pending(self._log.position)
        self._healing = False
        if not point:
            return
        try:
            self._state, self._chain = history.sparse_state(point), history.chain(point)[::-1]
        except Damaged:
            # The next point is stored whole, and owes nothing to this one.
            self.parent = None
            return
        self.shape, self._shape_key = history.shape(point), point.shape
        self.base_epoch = EpochId(point.series, point.epoch)
        self.forget(damage.absent_among(history, self._state.parts()))

    @property
    def state(self) -> Entries:
        """An entry for every unit, as the next point would have it"""
        return self._state.array

    @state.setter
    def state(self, entries: Entries) -> None:
        self._state = State.of(entries)

    @property
    def next_id(self) -> int:
        return self._next_id

    @property
    def sparse_state(self) -> State:
        return self._state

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
            for part in self._state.parts():
                hit = np.isin(part["position"], positions)
                self.forget(part["unit"][hit | np.isin(part["key_position"], positions)])

    @property
    def uncommitted_bytes(self) -> int:
        """Before compression."""
        return self._pending.received_bytes

    def begin(self, instant: Instant, *, is_behind: bool = False) -> None:
        """With `is_behind`, whatever is put as `quick` gets the fastest codec."""
        self._encoder.is_behind = is_behind
        # An epoch that was not committed may have left data that this one will read.
        self._log.finish_writing()
        self._make_ready()
        if instant.shape != self.shape:
            self._check_size(instant.shape)
        self._instant, self.carrying, self.lost = instant, True, ""
        # Read now, for the wall clock may step before a long epoch commits.
        self._reading = self._clock.reading(instant.taken_at, self.newest)
        if instant.shape != self.shape:
            self._reshape(instant.shape)
        size = DEVICES.unit_size
        rows = np.frombuffer(instant.devices + bytes(-len(instant.devices) % size), np.uint8)
        self.put(DEVICES, np.arange(len(rows) // size), rows.reshape(-1, size))

    def _check_size(self, shape: Shape) -> None:
        if self._store.header.format == FORMAT and (found := shape.excess(MAX_UNITS)):
            raise TooLarge(
                f"cannot protect this VM into a store of format {FORMAT}: {found}; or protect it "
                "into a new store, which holds more"
            )

    def _reshape(self, shape: Shape) -> None:
        """Keep what is known of each region that is still there, even if resized."""
        self._shape_key = shapes.write(self._backend, shape, self._cipher)
        if self.shape and self.shape.regions == shape.regions:
            self.shape = shape
            return

        old_spans = self.shape.spans if self.shape else {}
        known = {(r.kind, r.name, r.unit_size): span for r, span in old_spans.items()}
        state = State(shape.units)
        for region, span in shape.spans.items():
            if old := known.get((region.kind, region.name, region.unit_size)):
                kept = slice(old.start, min(old.stop, old.start + region.units))
                state.copy_from(self._state, kept, span.start)

        self._undelivered = {
            region: self._undelivered.get(region, 0) if region in old_spans else region.units
            for region in shape.regions
            if region != DEVICES
        }
        self.shape, self._state, self._chain = shape, state, []

    def _first_unit(self, region: Region, delivered: int) -> int:
        assert self.shape
        if self._undelivered.get(region):
            self._undelivered[region] = max(self._undelivered[region] - delivered, 0)
        return int(self.shape.spans[region].start)

    def put(self, region: Region, units: Indexes, rows: Bytes, *, quick: bool = False) -> int:
        """Return the bytes written. Zeroes, and units that are as they were, cost none.

        With `quick`, time counts for more than size.
        """
        self._pending.received_bytes += rows.nbytes
        return self._put_rows(units + self._first_unit(region, len(units)), rows, quick)[0]

    def put_patches(
        self, region: Region, blocks: Indexes, rows: Bytes, *, quick: bool = False
    ) -> int:
        """As `put`, for ascending blocks of a page's size. Their clusters are read from the store.

        If one of those is damaged, `lost` says so, and the next epoch has to bring everything.
        """
        self._pending.received_bytes += rows.nbytes
        units, within = np.divmod(blocks, region.unit_size // PAGE_SIZE)
        units, starts, which = np.unique(units, return_index=True, return_inverse=True)
        units += self._first_unit(region, 0)
        written, starts = 0, np.r_[starts, len(blocks)]
        for first in range(0, len(units), _PATCHED_AT_ONCE):
            batch = units[first : first + _PATCHED_AT_ONCE]
            own = slice(starts[first], starts[first + len(batch)])
            previous = maps.select(self.state, batch)
            try:
                clusters = self._encoder.present_rows(previous, region.unit_size)
            except Damaged as error:
                self.forget(batch)
                self.lost = f"{error}, so the VM is read again"
                continue
            pieces = clusters.reshape(len(batch), -1, PAGE_SIZE)
            pieces[which[own] - first, within[own]] = rows[own]
            size, changed = self._put_rows(batch, clusters, quick, patched=True)
            written += size
            # One that was put before in this point has been counted, whole or in part.
            is_first = previous["position"][changed] < self._pending.start
            sizes = PAGE_SIZE * np.diff(starts[first : first + len(batch) + 1])[changed]
            self._pending.spared_bytes += int((region.unit_size * is_first - sizes).sum())
        return written

    def _put_rows(
        self, units: Indexes, rows: Bytes, quick: bool, *, patched: bool = False
    ) -> tuple[int, Indexes]:
        """Return the bytes written, and which rows have changed."""
        changed, entries, data = self._encoder.encode_changes(
            maps.select(self.state, units), rows, self._log.number, quick=quick, patched=patched
        )
        if len(changed):
            entries["unit"] = units[changed]
            is_large = quick and len(data) >= _BACKGROUND_SIZE
            sealed = functools.partial(self._encoder.sealed, entries, data)
            start = self._log.append_data(sealed, in_background=is_large) if data else 0
            positions = entries["position"] + start
            entries["position"] = np.where(entries["length"], positions, self._pending.start)
            self._change(entries)
        return int(entries["length"].sum()), changed

    def put_zeroes(self, region: Region, runs: Indexes) -> None:
        start = self._first_unit(region, int(runs[:, 1].sum()))
        for units in self._state.candidates(runs + np.array([start, 0])):
            if len(units := units[self.state["length"][units] > 0]):
                entries = maps.empty(len(units))
                entries["unit"] = units
                entries["position"] = self._pending.start
                self._change(entries)

    def _change(self, entries: Entries) -> None:
        self._state.apply(entries)
        self._changes.add(entries["unit"])

    def flush(self) -> None:
        self._log.sync()

    def _map_since(self, base: Point | None) -> Entries:
        if not self._chain:
            return self._state.with_data()
        if base and (units := self._changes.since(base, self._chain)) is not None:
            return maps.select(self.state, units)
        since = base.end if base else 1
        return self._state.where(lambda entries: entries["position"] >= since)

    def commit(self, started: int, gap_after: int = 2**63, kind: Kind = Kind.TIMED) -> Point:
        """Make the point durable, and then visible.

        `started` is when its epoch began, on the monotonic clock. A longer time than
        `gap_after` since the newest point is recorded as a gap in the history.
        """
        if self.lost:
            raise Damaged(self.lost)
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
        own = maps.select(entries, entries["position"] >= self._pending.start)
        data_bytes = int(maps.frames_of(own, self._pending.start)["length"].sum())
        disk_bytes = maps.covered_bytes(instant.shape, own, "disk")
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
            disk_bytes=disk_bytes - max(self._pending.spared_bytes, 0),
            stored_bytes=data_bytes + maps.stored_size(len(entries), self._cipher) + records.SIZE,
            ram_pages=maps.covered_bytes(instant.shape, own, "ram") // PAGE_SIZE,
            epoch=instant.epoch.number % 2**32,
            map_file=self._log.number,
            map_offset=0,
            map_count=len(entries),
            devices_size=len(instant.devices),
            pause_ms=instant.pause / MILLISECOND,
            duration_ms=0,
            gap_ms=silence / MILLISECOND if silence > gap_after else 0,
            height=height,
            kind=kind,
        )
        map_offset = self._log.write_map(point, entries, self._cipher)
        self._log.sync()
        duration_ms = (time.monotonic_ns() - started) / MILLISECOND
        point = point._replace(map_offset=map_offset, duration_ms=duration_ms)
        # As the record has it, with its narrower floats.
        point = Point.of(point.to_record()[0])
        self._journal.append(point)

        self.newest = self.parent = point
        self.base_epoch, self.carrying = instant.epoch, False
        self._chain = [*chain, point]
        self._changes.commit(self._chain, entries["unit"])
        self._next_id += 1
        self._pending = _Pending(point.end)
        if self._healing:
            self._healing = False
            damage.clear(self._backend)
        return point
