"""What the fuzzer feeds. Each parser may refuse its input, but only with a ConSnapError."""

import contextlib
import copy
import functools
import json
import socket
import struct

import xxhash

from consnap_agent import summary, times, units
from consnap_agent.engines import cow_stream
from consnap_agent.engines.cow_fill import FillChannel
from consnap_agent.engines.untrusted import checked
from consnap_agent.errors import ConSnapError
from consnap_agent.formats import migration_reader
from consnap_agent.progress import Progress
from consnap_agent.reclaim.reclaimer import reclaim
from consnap_agent.reclaim.retention import Retention
from consnap_agent.restore.instant.filler import Filler
from consnap_agent.store import damage, documents, intent, names, pins, records, selection
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.store import Store
from consnap_agent.store.verify import verify
from consnap_agent.store.writer import Writer
from tests.fuzz import frames
from tests.unit import fakes, test_cow_stream, test_migration_reader

_refusals = functools.partial(contextlib.suppress, ConSnapError)


def stream(data):
    with _refusals():
        test_cow_stream.fine_events(data)


def fill(data):
    ours, theirs = socket.socketpair()
    with ours, theirs, _refusals():
        theirs.sendall(data[: 2**14])
        theirs.close()
        with Store(_sample()).reading() as history:
            reader = PointReader(history, history.catalog.newest())
            Filler(reader, FillChannel(ours), {}).run(lambda: None)


def _fill_seed():
    def record(kind, count, payload):
        return cow_stream.HEADER.pack(kind, 0, count, len(payload)) + payload

    name = next(iter(fakes.FakeVm(pages=4).data)).name.encode()
    run = struct.pack("<2Q", 1, 3)
    return record(9, 0, name) + record(8, 1, run) + record(10, 1, run) + record(11, 0, bytes(24))


def migration(data):
    source = test_migration_reader.source_of(data)
    with _refusals(), checked():
        for places in migration_reader.scan(source).places.values():
            # Sorting a huge block's places would only be slow.
            list(migration_reader.pages(source, places[:4096]))
        migration_reader.run_state(source)


def text(data):
    typed = data.decode(errors="surrogateescape")
    for parse in (units.parse_duration, units.parse_rate):
        with _refusals():
            assert 0 <= parse(typed) < 2**62
    with _refusals():
        times.format_time(times.parse_time(typed, fakes.START))
    with _refusals():
        retention = Retention.parse(typed)
        assert Retention.parse(str(retention)) == retention
        with Store(_sample()).reading() as history:
            retention.tier_of(history.catalog.all_records())
    with _refusals(), Store(_sample()).reading() as history:
        selection.find(history, typed)


@functools.cache
def _sample():
    """A store with every kind of file."""
    backend, vm = fakes.MemoryBackend(), fakes.FakeVm(pages=4)
    with fakes.small_scale(), Writer(Store(backend), fakes.VM, 2000) as writer:
        for number in range(9):
            vm.scribble(2)
            vm.capture(writer)
            if number == 6:
                reclaim(Store(backend), Retention.parse("all:1s,3s:9s"))
    pins.add(backend, 3, pins.Pin("pin", 2**61))
    intent.write(backend, intent.Intent(3, 6, True, 1, 1))
    documents.write(backend, names.DAMAGE, {"positions": [1]})
    Progress(1, retention="all:1s").publish(backend)
    return backend


def _resealed(name, data, original):
    """Give changed bytes a good checksum, or the fuzzer would seldom get past it."""
    if name.startswith((names.JOURNAL, names.CATALOG)):
        return records.encode(records.decode(bytes(data)))
    if documents.decode(bytes(original)) is not None:
        line = bytes(data).partition(b"\n")[0]
        return line + b"\n" + xxhash.xxh3_64_hexdigest(line).encode() + b"\n"
    return data


def store(data):
    """The input is: which file, an offset, how many bytes to take out, and those to put in."""
    if len(data) < 5:
        return
    backend = fakes.MemoryBackend()
    backend.files = copy.deepcopy(_sample().files)
    name = sorted(backend.files)[data[0] % len(backend.files)]
    changed = (original := backend.files[name].data).copy()
    offset = int.from_bytes(data[1:3], "little") % (len(changed) + 1)
    changed[offset : offset + (len(data) - 4 if data[3] & 1 else data[3] >> 2)] = data[4:]
    backend.replace(name, _resealed(name, changed, original) if data[3] & 2 else changed)
    use_store(backend)


def use_store(backend):
    with _refusals(), Store(backend).reading() as history:
        pins.read(history)
        for point in history.catalog.points():
            times.format_time(point.taken_at)
            json.dumps(
                [point.pause_ms, point.duration_ms, records.Kind(point.kind)], allow_nan=False
            )
            with _refusals():
                fakes.read_back(history, point)
        summary.gaps(history.catalog.all_records())
    Progress.read(backend).is_stale()
    damage.reported(backend)
    with _refusals():
        verify(Store(backend))
    with _refusals():
        reclaim(Store(backend), Retention.parse("all:1s"))
    with _refusals(), Writer(Store(backend), fakes.VM, 2000) as writer:
        vm = fakes.FakeVm(pages=4)
        vm.capture(writer)


TARGETS = {
    "frames": (frames.target, frames.seeds),
    "stream": (
        stream,
        [test_cow_stream.SOUND_EPOCH, test_cow_stream.FINE_EPOCH, test_cow_stream.end("busy", "x")],
    ),
    "fill": (fill, [_fill_seed()]),
    "migration": (migration, [test_migration_reader.small_stream()]),
    "text": (
        text,
        [b"all:10m,1s:1h,1d:forever", b"2026-05-01T14:30:00.5+01:00", b"1h 30m ago", b"1.5MiB/s"],
    ),
    "store": (store, [bytes([file, 20, 0, 3, 0xFF]) for file in range(32)]),
}
