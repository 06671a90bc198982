"""Reading the patched QEMU's stream (docs/engine-protocol.md), which is not trusted."""

import enum
import json
import struct
from collections.abc import Callable, Generator, Iterator
from typing import Any, cast

import numpy as np

from consnap_agent.engines.base import Absent, Data, End, Event, FineEvent, Patches, Quiet, Zeroes
from consnap_agent.engines.untrusted import checked, text, typed
from consnap_agent.errors import MonitorError
from consnap_agent.formats import require
from consnap_agent.machine import (
    CLUSTER_SIZE,
    MAX_DEVICE_STATE,
    PAGE_SIZE,
    EpochId,
    Indexes,
    Instant,
    Region,
    Shape,
    TooLarge,
)
from consnap_agent.units import KIB, MIB

HEADER = struct.Struct("<4I")
MAX_COUNT = 256
_BLOCKS = CLUSTER_SIZE // PAGE_SIZE
# The pages or blocks of a record, in an epoch that was asked for long ones
_LONG_COUNT = 1008
_BUFFER_SIZE = (8 + PAGE_SIZE) * _LONG_COUNT
# The year 2116: adding a retention's longest age to it must not overflow.
_MAX_NUMBER = 2**62


class Record(enum.IntEnum):
    BEGIN = 1
    PREAMBLE = 2
    DEVICES = 3
    DATA = 4
    ZERO = 5
    END = 6
    PARTS = 7
    ABSENT = 8
    GAP = 9
    WANT = 10
    PROGRESS = 11
    BROKEN = 12


class Request(enum.IntFlag):
    CARRY = 1
    STAY_PAUSED = 2
    PARTS = 4
    LONG_RECORDS = 8
    EPOCH = 2**63


def request(flags: int, base: EpochId | None) -> bytes:
    return struct.pack("<3Q", flags, *((base.series, base.number) if base else (0, 0)))


_MAX_LENGTH: dict[int, int] = {
    Record.BEGIN: 512 * KIB,
    Record.PREAMBLE: 4 * KIB,
    Record.DEVICES: MAX_DEVICE_STATE,
    Record.DATA: _BUFFER_SIZE,
    Record.ZERO: 16 * MAX_COUNT,
    Record.END: 16 * KIB,
    Record.PARTS: _BUFFER_SIZE,
}


def _number(value: object) -> int:
    number = typed(value, int)
    require(0 <= number <= _MAX_NUMBER, "a number is out of range")
    return number


def _regions(machine: Any) -> list[Region]:
    return [
        Region(r["kind"], r["name"], r["size"], r["unit-size"], typed(r["read-only"], bool))
        for r in machine["regions"]
    ]


def read_shape(machine: Any, qemu_version: str, preamble: bytes = b"") -> Shape:
    return Shape.of(
        _regions(machine),
        machine=text(machine["type"]),
        qemu_version=qemu_version,
        preamble=preamble,
        section_footers=typed(machine["section-footers"], bool),
        devices=tuple(sorted(map(text, machine["devices"]))),
    )


def encode_runs(kind: Record, index: int, runs: Indexes) -> Iterator[bytes]:
    for start in range(0, len(runs), MAX_COUNT):
        part = runs[start : start + MAX_COUNT].astype("<u8")
        yield HEADER.pack(kind, index, len(part), part.nbytes) + part.tobytes()


def encode(change: Data | Zeroes | Absent, regions: list[Region]) -> Iterator[bytes | memoryview]:
    """Yield the records of a load."""
    index = regions.index(change.region)
    if not isinstance(change, Data):
        kind = Record.ZERO if isinstance(change, Zeroes) else Record.ABSENT
        yield from encode_runs(kind, index, change.runs)
        return
    step = MIB // change.region.unit_size
    for start in range(0, len(change.units), step):
        units = change.units[start : start + step].astype("<u8")
        rows = change.rows[start : start + step]
        yield (
            HEADER.pack(Record.DATA, index, len(units), units.nbytes + rows.nbytes)
            + units.tobytes()
        )
        yield rows.reshape(-1).data


class StreamReader:
    """Turns records into events, checking order, bounds, sizes and counts.

    `receive` fills a buffer as `socket.recv_into` does, and raises TimeoutError when it is quiet.
    """

    def __init__(self, receive: Callable[[memoryview], int], qemu_version: str) -> None:
        self._receive = receive
        self._qemu_version = qemu_version
        self._buffer = np.empty(_BUFFER_SIZE, np.uint8).data
        self._described: tuple[object, Shape] | None = None
        # As the latest epoch or description numbered them
        self.regions: list[Region] = []

    def epoch(self) -> Iterator[Event]:
        return cast(Iterator[Event], self._checked_epoch(Record.DATA))

    def fine_epoch(self) -> Iterator[FineEvent]:
        """For an epoch that was asked for parts of clusters."""
        return self._checked_epoch(Record.DATA, Record.PARTS)

    def _checked_epoch(self, *with_data: Record) -> Iterator[FineEvent]:
        with checked():
            yield from self._epoch(*with_data)

    def describe(self, machine: Any) -> Shape:
        """From now on the regions are numbered as in this description."""
        self._described, self.regions = None, _regions(machine)
        return read_shape(machine, self._qemu_version)

    def answer(self) -> End:
        """Read the end of a load."""
        with checked():
            record = self._record(Record.END)
            try:
                while True:
                    next(record)
            except StopIteration as read:
                return self._end(read.value[3])

    def _read(self, length: int) -> Generator[Quiet, None, memoryview]:
        fits = length <= len(self._buffer)
        # Left uninitialised, so that a length alone commits no memory.
        view = self._buffer[:length] if fits else np.empty(length, np.uint8).data
        filled = 0
        while filled < length:
            try:
                count = self._receive(view[filled:])
            except TimeoutError:
                yield Quiet()
                continue
            except OSError:
                count = 0
            if not count:
                raise MonitorError("QEMU has gone away")
            filled += count
        return view

    def _record(self, *allowed: Record) -> Generator[Quiet, None, tuple[int, int, int, memoryview]]:
        kind, region, count, length = HEADER.unpack((yield from self._read(HEADER.size)))
        require(kind in allowed, f"a record of type {kind} is out of place")
        if kind == Record.DEVICES and length > MAX_DEVICE_STATE:
            raise TooLarge.of_devices()
        require(length <= _MAX_LENGTH[kind], f"a record of type {kind} is too long")
        return kind, region, count, (yield from self._read(length))

    def _epoch(self, *with_data: Record) -> Iterator[FineEvent]:
        kind, _, _, payload = yield from self._record(Record.BEGIN, Record.END)
        if kind == Record.END:
            end = self._end(payload)
            require(end.outcome != "complete", "a complete epoch has no instant")
            yield end
            return

        begin = json.loads(bytes(payload))
        preamble = bytes((yield from self._record(Record.PREAMBLE))[3])
        devices = bytes((yield from self._record(Record.DEVICES))[3])
        shape = self._shape(begin["machine"], preamble)
        yield Instant(
            epoch=EpochId(_number(begin["id"]["series"]), _number(begin["id"]["number"])),
            shape=shape,
            taken_at=_number(begin["time-ns"]),
            pause=_number(begin["pause-ns"]),
            run_state=text(begin["run-state"]),
            devices=devices,
            pending_bytes=_number(begin["pending-bytes"]),
        )

        # No unit comes twice, which bounds what one epoch can make the agent write.
        allowance = [region.units for region in self.regions]
        while True:
            kind, index, count, payload = yield from self._record(
                *with_data, Record.ZERO, Record.END
            )
            if kind == Record.END:
                yield self._end(payload)
                return
            require(index < len(allowance), "no such region")
            require(0 < count <= _LONG_COUNT, "a count is out of range")
            region, events = self.regions[index], list[FineEvent]()
            if kind == Record.PARTS:
                events += self._parts(region, count, payload)
            else:
                parse = self._data if kind == Record.DATA else self._zeroes
                event, count = parse(region, count, payload)
                events.append(event)
            allowance[index] -= count
            require(allowance[index] >= 0, "more units than the region has")
            yield from events

    def _shape(self, machine: Any, preamble: bytes) -> Shape:
        if not self._described or self._described[0] != (machine, preamble):
            shape = read_shape(machine, self._qemu_version, preamble)
            self._described, self.regions = ((machine, preamble), shape), _regions(machine)
        return self._described[1]

    @staticmethod
    def _numbers(region: Region, payload: memoryview) -> Indexes:
        numbers = np.frombuffer(payload, "<u8")
        require(numbers.max() <= region.units, "a unit is out of range")
        return numbers.astype(np.int64)

    def _data(self, region: Region, count: int, payload: memoryview) -> tuple[Event, int]:
        require(len(payload) == count * (8 + region.unit_size), "data has the wrong length")
        units = self._numbers(region, payload[: 8 * count])
        require((units[1:] > units[:-1]).all(), "units are out of order")
        require(units[-1] < region.units, "a unit is out of range")
        rows = np.frombuffer(payload[8 * count :], np.uint8).reshape(count, -1)
        return Data(region, units, rows), count

    @staticmethod
    def _parts(region: Region, count: int, payload: memoryview) -> Iterator[Data | Patches]:
        require(region.unit_size == CLUSTER_SIZE, "only clusters have parts")
        require(len(payload) > 8 * count, "data has the wrong length")
        heads = np.frombuffer(payload[: 8 * count], "<u8")
        units = (heads >> np.uint64(_BLOCKS)).astype(np.int64)
        require((units[1:] > units[:-1]).all(), "units are out of order")
        require(units[-1] < region.units, "a unit is out of range")
        masks = heads.view(np.uint8).reshape(count, 8)[:, : _BLOCKS // 8]
        is_sent = np.unpackbits(masks, axis=1, bitorder="little")
        sizes = is_sent.sum(axis=1, dtype=np.int64)
        require(sizes.all(), "a cluster has no parts")
        require(len(payload) == 8 * count + PAGE_SIZE * sizes.sum(), "data has the wrong length")

        rows, is_whole = np.frombuffer(payload[8 * count :], np.uint8), sizes == _BLOCKS
        if is_whole.all():
            yield Data(region, units, rows.reshape(count, -1))
            return
        which, within = is_sent.nonzero()
        blocks, rows = units[which] * _BLOCKS + within, rows.reshape(-1, PAGE_SIZE)
        if is_whole.any():
            yield Data(region, units[is_whole], rows[is_whole[which]].reshape(-1, CLUSTER_SIZE))
            blocks, rows = blocks[~is_whole[which]], rows[~is_whole[which]]
        yield Patches(region, blocks, rows)

    def _zeroes(self, region: Region, count: int, payload: memoryview) -> tuple[Event, int]:
        require(len(payload) == 16 * count, "runs have the wrong length")
        runs = self._numbers(region, payload).reshape(count, 2)
        ends = runs.sum(axis=1)
        require((runs[1:, 0] >= ends[:-1]).all() and runs[:, 1].all(), "runs are out of order")
        require(ends[-1] <= region.units, "a unit is out of range")
        return Zeroes(region, runs), int(runs[:, 1].sum())

    @staticmethod
    def _end(payload: memoryview) -> End:
        end = json.loads(bytes(payload))
        counters = typed(end["counters"], dict)
        require(len(counters) <= 32, "too many counters")
        return End(
            text(end["outcome"]),
            text(end["reason"]),
            {text(name): _number(value) for name, value in counters.items()},
        )
