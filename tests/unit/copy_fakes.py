"""A bucket in memory, with versions and locks, that can be cut off at any change."""

import collections
import contextlib
import dataclasses
import errno
import itertools
import threading
import time
from unittest import mock

from consnap_agent.copies import draft, heads, ranges, reading
from consnap_agent.copies.copier import Copier, Order, head_for
from consnap_agent.copies.targets.address import Address
from consnap_agent.copies.targets.base import Stored, Target
from consnap_agent.errors import CopyFailed
from consnap_agent.reclaim.retention import Retention


@dataclasses.dataclass
class Version:
    id: str
    data: bytes
    modified_at: int
    locked_until: int


class MemoryTarget(Target):
    def __init__(self, url="s3://bucket/copy", like=None):
        super().__init__(Address.parse(url))
        self.objects = like.objects if like else collections.defaultdict(list)
        self.requests = collections.Counter()
        self.fuse = None
        self._ids, self._lock = itertools.count(), threading.Lock()

    def _step(self):
        with self._lock:
            if self.fuse is not None:
                self.fuse -= 1
                if self.fuse < 0:
                    raise CopyFailed("it is cut off")

    def _version(self, name, version):
        for each in self.objects.get(name, ()):
            if each.id == version:
                return each
        raise FileNotFoundError(errno.ENOENT, name)

    def check_locking(self):
        pass

    def extend(self, name, version, locked_until):
        self._step()
        self.requests["extend"] += 1
        found = self._version(name, version)
        assert locked_until >= found.locked_until
        found.locked_until = locked_until

    def put(self, name, data, locked_until=0):
        self._step()
        self.requests["put"] += 1
        version = Version(f"{id(self)}.{next(self._ids)}", data, time.time_ns(), locked_until)
        self.objects[name].append(version)
        # Its reply may be lost too.
        self._step()
        return version.id

    def get(self, name, version, offset=0, length=None):
        self.requests["get"] += 1
        return self._version(name, version).data[offset:][:length]

    def list(self, folder):
        self.requests["list"] += 1
        for name, versions in sorted(self.objects.copy().items()):
            if name.startswith(f"{folder}/"):
                yield from (Stored(name, v.id, len(v.data), v.modified_at) for v in versions[::-1])

    def folders(self):
        return iter(sorted({name.partition("/")[0] for name in self.objects}))

    def delete(self, name, version):
        self._step()
        with contextlib.suppress(FileNotFoundError):
            if (found := self._version(name, version)).locked_until > time.time_ns():
                return False
            self.objects[name].remove(found)
        return True

    def size(self):
        return sum(len(each.data) for versions in self.objects.values() for each in versions)

    def attack(self):
        """Do all that its credentials allow."""
        for name, versions in list(self.objects.items()):
            for each in list(versions):
                self.delete(name, each.id)
            self.put(name, b"pay up")
        self.put("heads/000000000000000-0000000000000000", b"pay up")


def copy(store, target, retention=None, is_once=True, **order):
    order = Order(retention and Retention.parse(retention), **{"grace": 0} | order)
    return Copier(target, head_for(store, target), order).run(store, is_once=is_once)


def opened(target, keyring=None):
    return reading.Copy(target, reading.newest_head(target, keyring)).as_store()


@contextlib.contextmanager
def small_objects():
    with (
        mock.patch.object(draft, "OBJECT_SIZE", 3000),
        mock.patch("consnap_agent.copies.adding._BATCH_SIZE", 1000),
        mock.patch.object(ranges, "BLOCK", 1024),
        mock.patch.object(ranges, "_OVERLAP", 200),
        mock.patch.object(reading, "BLOCK", 1024),
        mock.patch.object(heads, "_MIN_CHANGES", 8),
    ):
        yield
