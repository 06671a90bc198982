"""A store in a directory, on a local or a shared file system."""

import contextlib
import ctypes
import errno
import fcntl
import functools
import os
import stat
import struct
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from consnap_agent.machine import Indexes
from consnap_agent.store import durability
from consnap_agent.store.backend import Appender, Backend

_FLOCK = struct.Struct("hhqqi4x")
# Reading a gap this small costs less than a second system call.
_MAX_GAP = 8192
# Once this much is unsynced, the disk starts on it while more is being made.
_WRITE_BEHIND = 2**21
_SYNC_FILE_RANGE_WRITE = 2

_sync_file_range = ctypes.CDLL(None).sync_file_range
_sync_file_range.argtypes = (ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint)


@contextlib.contextmanager
def _opened(path: Path, flags: int = os.O_RDONLY) -> Iterator[int]:
    fd = os.open(path, flags, 0o600)
    try:
        yield fd
    finally:
        os.close(fd)


def _make_folder(path: Path) -> None:
    if not path.is_dir():
        _make_folder(path.parent)
        path.mkdir(0o700, exist_ok=True)
        durability.sync(path.parent)


def _is_cached(fd: int, offset: int) -> bool:
    try:
        os.preadv(fd, [bytearray(1)], offset, os.RWF_NOWAIT)
    except OSError as error:
        # A file system that cannot tell is given no hints.
        return error.errno != errno.EAGAIN
    return True


def _bytes(kind: int, first: int, count: int) -> bytes:
    return _FLOCK.pack(kind, os.SEEK_SET, first, count, 0)


def _whole_file(kind: int) -> bytes:
    return _bytes(kind, 0, 0)


class _FileAppender(Appender):
    def __init__(self, path: Path) -> None:
        _make_folder(path.parent)
        self._fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        self._unsynced_folder: Path | None = path.parent
        self.size = self._submitted = 0

    def append(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            written = os.write(self._fd, rest)
            self.size += written
            rest = rest[written:]
        if self.size - self._submitted >= _WRITE_BEHIND:
            # Only a hint: `sync` reports a failure.
            _sync_file_range(self._fd, self._submitted, 0, _SYNC_FILE_RANGE_WRITE)
            self._submitted = self.size

    def sync(self) -> None:
        os.fdatasync(self._fd)
        self._submitted = self.size
        if self._unsynced_folder:
            durability.sync(self._unsynced_folder)
            self._unsynced_folder = None

    def close(self) -> None:
        # What matters has been synced, and NFS repeats an earlier failure here.
        with contextlib.suppress(OSError):
            os.close(self._fd)
        self._fd = -1


class FileBackend(Backend):
    def __init__(self, location: str) -> None:
        super().__init__(location)
        self._root = Path(location).absolute()
        # The same few names come up in every epoch, and pathlib is slow to join them.
        self._path = functools.lru_cache(maxsize=64)(self._root.joinpath)

    def prepare(self) -> None:
        _make_folder(self._root)

    def check_writable(self) -> None:
        nearest = next(path for path in (self._root, *self._root.parents) if path.exists())
        if not nearest.is_dir():
            problem = errno.ENOTDIR
        elif os.statvfs(nearest).f_flag & os.ST_RDONLY:
            problem = errno.EROFS
        elif not os.access(nearest, os.W_OK | os.X_OK):
            problem = errno.EACCES
        else:
            return
        raise OSError(problem, os.strerror(problem), str(nearest))

    def list(self, folder: str = "") -> dict[str, int]:
        sizes = {}
        with contextlib.suppress(FileNotFoundError), os.scandir(self._root / folder) as entries:
            for entry in entries:
                with contextlib.suppress(FileNotFoundError):
                    status = entry.stat()
                    sizes[entry.name] = status.st_size if stat.S_ISREG(status.st_mode) else 0
        return sizes

    def exists(self, name: str) -> bool:
        return self._path(name).exists()

    def read(self, name: str, offset: int = 0, length: int | None = None) -> bytes:
        with open(self._path(name), "rb") as file:
            available = max(os.fstat(file.fileno()).st_size - offset, 0)
            file.seek(offset)
            return file.read(available if length is None else min(length, available))

    def gather(self, name: str, offsets: Indexes, lengths: Indexes) -> bytes:
        ends = offsets + lengths
        starts_run = np.r_[True, offsets[1:] != ends[:-1]]
        offsets, ends = offsets[starts_run], ends[np.roll(starts_run, -1)]
        first, span = int(offsets[0]), int(ends[-1] - offsets[0])

        with _opened(self._path(name)) as fd:
            if len(offsets) == 1:
                return os.pread(fd, span, first)
            if span - lengths.sum() <= _MAX_GAP * len(offsets):
                data = memoryview(os.pread(fd, span, first))
                runs = map(slice, (offsets - first).tolist(), (ends - first).tolist())
                return b"".join(map(data.__getitem__, runs))
            starts, sizes = offsets.tolist(), (ends - offsets).tolist()
            if not _is_cached(fd, starts[len(starts) // 2]):
                # Asked for all at once, the disk need not serve them one by one.
                for start, size in zip(starts, sizes, strict=True):
                    os.posix_fadvise(fd, start, size, os.POSIX_FADV_WILLNEED)
            return b"".join(map(functools.partial(os.pread, fd), sizes, starts))

    def descriptor(self, name: str) -> int | None:
        # A subclass that has its own way of reading must not be bypassed.
        if type(self).gather is not FileBackend.gather:
            return None
        return os.open(self._path(name), os.O_RDONLY)

    def create(self, name: str) -> Appender:
        return _FileAppender(self._path(name))

    def replace(self, name: str, data: bytes, *, durable: bool = True) -> None:
        path = self._path(name)
        draft = path.with_name(f".{path.name}.{threading.get_native_id()}")
        draft.unlink(missing_ok=True)
        try:
            with contextlib.closing(_FileAppender(draft)) as file:
                file.append(data)
                if durable:
                    file.sync()
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        if durable:
            durability.sync(path.parent)

    def sync(self, name: str) -> None:
        try:
            with _opened(self._path(name)) as fd:
                os.fdatasync(fd)
        except OSError as error:
            if error.errno not in (errno.EROFS, errno.EINVAL):
                raise

    def delete(self, name: str) -> None:
        path = self._path(name)
        with contextlib.suppress(FileNotFoundError):
            path.unlink()
            durability.sync(path.parent)

    def reserve(self, name: str, size: int) -> int:
        path = self._path(name)
        space = os.statvfs(self._root)
        size = min(size, space.f_blocks * space.f_frsize // 8) or size
        with _opened(path, os.O_WRONLY | os.O_CREAT) as fd:
            if os.fstat(fd).st_size < size:
                try:
                    os.posix_fallocate(fd, 0, size)
                except OSError:
                    path.unlink(missing_ok=True)
                    raise
        return size

    @contextlib.contextmanager
    def lock(self, name: str, *, shared: bool = False, wait: bool = False) -> Iterator[None]:
        # These locks belong to the descriptor, so they hold between threads, and over NFS.
        command = fcntl.F_OFD_SETLKW if wait else fcntl.F_OFD_SETLK
        with _opened(self._path(name), (os.O_RDONLY if shared else os.O_RDWR) | os.O_CREAT) as fd:
            fcntl.fcntl(fd, command, _whole_file(fcntl.F_RDLCK if shared else fcntl.F_WRLCK))
            yield

    def is_locked(self, name: str) -> bool:
        try:
            with _opened(self._path(name)) as fd:
                holder = fcntl.fcntl(fd, fcntl.F_OFD_GETLK, _whole_file(fcntl.F_WRLCK))
        except FileNotFoundError:
            return False
        return bool(_FLOCK.unpack(holder)[0] != fcntl.F_UNLCK)

    @contextlib.contextmanager
    def lock_number(self, name: str, number: int) -> Iterator[None]:
        with _opened(self._path(name), os.O_RDONLY | os.O_CREAT) as fd:
            # If root has made the file, the store's owner must still be able to open it.
            if os.fstat(fd).st_uid != (owner := self._root.stat()).st_uid:
                with contextlib.suppress(OSError):
                    os.fchown(fd, owner.st_uid, owner.st_gid)
            fcntl.fcntl(fd, fcntl.F_OFD_SETLK, _bytes(fcntl.F_RDLCK, number, 1))
            yield

    def locked_numbers(self, name: str) -> set[int]:
        found: set[int] = set()
        spans = [(0, 2**62)]
        with contextlib.suppress(FileNotFoundError), _opened(self._path(name)) as fd:
            while spans:
                first, stop = spans.pop()
                # The kernel names any one of the locks in a span.
                probe = _bytes(fcntl.F_WRLCK, first, stop - first)
                kind, _, number, *_ = _FLOCK.unpack(fcntl.fcntl(fd, fcntl.F_OFD_GETLK, probe))
                if kind != fcntl.F_UNLCK and first <= number < stop:
                    found.add(number)
                    spans += [(a, b) for a, b in ((first, number), (number + 1, stop)) if a < b]
        return found
