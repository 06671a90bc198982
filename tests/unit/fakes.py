"""A backend in memory that can lose power, and a VM that is only arrays."""

import contextlib
import errno
import os
import time
import unittest
from unittest import mock

import numpy as np

from consnap_agent.errors import NoKey
from consnap_agent.keys.keyring import Keyring, WrappingKey
from consnap_agent.machine import DEVICES, EpochId, Identity, Instant, Region, Shape
from consnap_agent.reclaim import thinning
from consnap_agent.store import appending, clock, records
from consnap_agent.store.backend import Appender, Backend
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer
from consnap_agent.units import SECOND

VM = Identity(name="model")
START = 1_800_000_000 * SECOND
SEGMENT_SIZE = 4000
_SECTOR = 512
_HEIGHTS = [0, 1, 0, 0, 2, 0, 1, 1, 0, 3, 0, 0, 1, 2, 2, 0, 0, 1, 0, 4, 0, 1, 0]


class PowerLost(BaseException):
    pass


class _File:
    def __init__(self, data=b"", durable=False):
        self.data = bytearray(data)
        self.synced = len(data) if durable else 0
        self.named = durable


class _MemoryAppender(Appender):
    def __init__(self, backend, file):
        self._backend, self._file = backend, file
        self.size = 0

    def append(self, data):
        self._backend.step()
        self._file.data += data
        self.size = len(self._file.data)

    def sync(self):
        self._backend.step()
        self._file.synced, self._file.named = len(self._file.data), True

    def close(self):
        pass


class MemoryBackend(Backend):
    """Loses power at its `fuse`th change. What was not synced is then kept, cut or zeroed."""

    def __init__(self, location="memory"):
        super().__init__(location)
        self.files = {}
        self.fuse = None
        self._locks = {}

    def step(self):
        if self.fuse is not None:
            self.fuse -= 1
            if self.fuse < 0:
                raise PowerLost

    def power_cycle(self, random):
        self.fuse, self._locks = None, {}
        for name, file in sorted(self.files.items()):
            if not file.named and random.random() < 0.3:
                del self.files[name]
                continue
            size = random.choice([len(file.data), random.randint(file.synced, len(file.data))])
            data = file.data[:size]
            # Sectors reach the disk in any order.
            for sector in range(file.synced - file.synced % _SECTOR, size, _SECTOR):
                if random.random() < 0.3:
                    lost = slice(max(sector, file.synced), min(sector + _SECTOR, size))
                    data[lost] = bytes(len(data[lost]))
            self.files[name] = _File(data, durable=True)

    def _file(self, name):
        if name not in self.files:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
        return self.files[name]

    def prepare(self):
        pass

    def check_writable(self):
        pass

    def list(self, folder=""):
        prefix = folder and folder + "/"
        return {
            name.removeprefix(prefix).split("/")[0]: len(file.data)
            for name, file in self.files.items()
            if name.startswith(prefix)
        }

    def exists(self, name):
        return name in self.files

    def read(self, name, offset=0, length=None):
        return bytes(self._file(name).data[offset : None if length is None else offset + length])

    def gather(self, name, offsets, lengths):
        return b"".join(self.read(name, *span) for span in zip(offsets, lengths, strict=True))

    def create(self, name):
        self.step()
        if name in self.files:
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), name)
        self.files[name] = _File()
        return _MemoryAppender(self, self.files[name])

    def replace(self, name, data, *, durable=True):
        self.step()
        self.files[name] = _File(data, durable)
        self.step()

    def sync(self, name):
        file = self._file(name)
        file.synced, file.named = len(file.data), True

    def delete(self, name):
        self.step()
        self.files.pop(name, None)

    def reserve(self, name, size):
        self.files[name] = _File(durable=True)
        return size

    @contextlib.contextmanager
    def lock(self, name, *, shared=False, wait=False):
        holders = self._locks.setdefault(name, [])
        if holders and not (shared and all(holders)):
            assert not wait, "this would wait for ever"
            raise BlockingIOError
        holders.append(shared)
        try:
            yield
        finally:
            holders.remove(shared)

    def is_locked(self, name):
        return bool(self._locks.get(name))

    @contextlib.contextmanager
    def lock_number(self, name, number):
        with self.lock((name, number), shared=True):
            yield

    def locked_numbers(self, name):
        return {key[1] for key, holders in self._locks.items() if holders and key[0] == name}

    def break_lock(self, name):
        del self._locks[name]


class OneKey(Keyring):
    def __init__(self):
        self.key = WrappingKey.generate()

    def unwrap(self, wrapped, context):
        if wrapped.fingerprint != self.key.fingerprint:
            raise NoKey("that is another key")
        return self.key.unwrap(wrapped, context)

    def for_new_stores(self):
        return self.key


class FakeVm:
    """Changes at random, and hands its changes to a writer as an engine would."""

    def __init__(self, seed=0, pages=24):
        self.random = np.random.default_rng(seed)
        self.now = START
        self.devices = b"devices"
        self.data, self._dirty = {}, {}
        # For a disk's units that the writer has, which blocks have changed since
        self._parts = {}
        self._epoch = 0
        self.plug(Region("ram", "ram", pages * 4096, 4096))
        self.plug(Region("disk", "disk", 3 * 8192 + 512, 8192))

    @property
    def shape(self):
        regions = sorted(self.data, key=lambda region: (region.kind, region.name))
        return Shape("pc", "7.2.0", (*regions, DEVICES), b"preamble", True)

    def plug(self, region):
        self.data[region] = np.zeros((region.units, region.unit_size), np.uint8)
        self._dirty[region] = set(range(region.units))
        self._parts = {key: parts for key, parts in self._parts.items() if key[0] != region}

    def unplug(self, region):
        del self.data[region], self._dirty[region]

    def write(self, region, unit, content):
        before = self.data[region][unit].copy()
        self.data[region][unit] = content
        if region.kind == "disk" and (
            unit not in self._dirty[region] or (region, unit) in self._parts
        ):
            changed = np.flatnonzero(before != self.data[region][unit]) // 4096
            self._parts.setdefault((region, unit), {0}).update(changed.tolist())
        self._dirty[region].add(unit)

    def scribble(self, count=4):
        for region, rows in self.data.items():
            for unit in self.random.integers(region.units, size=count).tolist():
                noise = np.zeros(region.unit_size, np.uint8)
                noise[:256] = self.random.integers(256, size=256)
                edited = rows[unit].copy()
                edited[self.random.integers(len(edited))] ^= 1
                choices = [noise, noise, edited, edited, 0, rows[unit]]
                self.write(region, unit, choices[self.random.integers(len(choices))])
        self.devices = self.random.bytes(8) + bytes(int(self.random.integers(9000)))

    def contents(self):
        return {region: rows.tobytes() for region, rows in self.data.items()} | {
            DEVICES: self.devices
        }

    def become(self, contents):
        for region in list(self.data):
            self.unplug(region)
        for region, data in contents.items():
            if region != DEVICES:
                self.plug(region)
                self.data[region].reshape(-1)[:] = np.frombuffer(data, np.uint8)

    def forget_changes(self):
        """As an engine does that is not told of a base."""
        self._dirty = {region: set(range(region.units)) for region in self.data}
        self._parts = {}

    def send(self, writer, step=SECOND):
        writer.heal()
        if not writer.base_epoch and not writer.carrying:
            self.forget_changes()
        self.now += step
        self._epoch += 1
        epoch = EpochId(7, self._epoch)
        writer.begin(Instant(epoch, self.shape, self.now, 10**6, "running", self.devices, 0))
        for region, dirty in self._dirty.items():
            self._send_patches(writer, region)
            units = np.array(sorted(dirty), np.int64)
            # An engine reports some zeroes as such, and sends others as data.
            as_run = ~self.data[region][units].any(axis=1) & (units % 2 == 0)
            if as_run.any():
                writer.put_zeroes(region, np.array([(unit, 1) for unit in units[as_run]]))
            if not as_run.all():
                writer.put(region, units[~as_run], self.data[region][units[~as_run]])
            dirty.clear()

    def _send_patches(self, writer, region):
        blocks, per_unit = [], region.unit_size // 4096
        for unit in sorted(self._dirty[region]):
            if 0 < len(parts := self._parts.pop((region, unit), ())) < per_unit:
                blocks += [unit * per_unit + part for part in sorted(parts)]
                self._dirty[region].remove(unit)
        if blocks:
            rows = self.data[region].reshape(-1, 4096)[blocks]
            writer.put_patches(region, np.array(blocks), rows)

    def capture(self, writer, step=SECOND):
        """The host's clock does not step: only this VM's time runs fast."""
        self.send(writer, step)
        if writer.lost:
            self.send(writer, 0)
        return writer.commit(time.monotonic_ns(), 3 * SECOND)


def read_back(history, point):
    """Return a point in the form of `FakeVm.contents`."""
    shape, state = history.shape(point), history.state(point)
    contents = {DEVICES: history.devices(point, state)}
    for region in set(shape.regions) - {DEVICES}:
        rows = np.zeros((region.units, region.unit_size), np.uint8)
        for units, data in history.read(shape, region, state[shape.spans[region]]):
            rows[units] = data
        contents[region] = rows.tobytes()
    return contents


def read_all(store):
    with store.reading() as history:
        return {point.id: read_back(history, point) for point in history.catalog.points()}


class StoreTest(unittest.TestCase):
    """A store with tiny files and tall chains, so that a few points meet every case."""

    keyring = None

    def setUp(self):
        self.enterContext(small_scale())
        self.backend = MemoryBackend()
        self.store = Store(self.backend, self.keyring)
        self.vm = FakeVm()
        self.expected = {}

    def writer(self):
        return Writer(Store(self.backend, self.keyring), VM, SEGMENT_SIZE)

    def capture(self, writer, count=1, step=SECOND):
        for _ in range(count):
            self.vm.scribble()
            point = self.vm.capture(writer, step)
            self.expected[point.id] = self.vm.contents()
        return point

    def fill(self, count, step=SECOND):
        with self.writer() as writer:
            return self.capture(writer, count, step)

    def assert_holds(self, ids):
        found = read_all(self.store)
        self.assertEqual(list(found), list(ids))
        self.assertTrue(found == {point_id: self.expected[point_id] for point_id in ids})


@contextlib.contextmanager
def small_scale():
    with (
        mock.patch.object(records, "height_of", lambda point_id: _HEIGHTS[point_id % 23]),
        mock.patch.object(records, "MAX_HEIGHT", 4),
        mock.patch.object(appending, "JOURNAL_RECORDS", 7),
        mock.patch.object(thinning, "CHUNK_RECORDS", 8),
        mock.patch.object(thinning, "_SMALL_FILES", 4),
        mock.patch.object(clock, "boot_wall_time", lambda: 0),
    ):
        yield
