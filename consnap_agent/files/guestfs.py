"""The few calls of libguestfs that are needed here, through its stable C interface.

Its own Python module is not on PyPI, and takes only names that are valid UTF-8.
"""

import ctypes
import functools
import itertools
import os
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from consnap_agent.errors import Cause, ConSnapError

_Argument = bytes | str | int | Sequence[bytes]
_Strings = ctypes.POINTER(ctypes.c_void_p)

_NO_CLOSE_ON_EXIT = 2
_DRIVE_FORMAT, _DRIVE_PROTOCOL, _DRIVE_SERVER, _DRIVE_CACHE = 1, 5, 6, 9
_STAT_FIELDS = 22
_INSTALL = "install it (Debian's libguestfs0 and libguestfs-xfs)"


class Failure(Exception):
    def __init__(self, message: str, number: int) -> None:
        super().__init__(message)
        self.errno = number


class Stat(NamedTuple):
    """Times are in nanoseconds."""

    inode: int
    mode: int
    uid: int
    gid: int
    size: int
    modified_at: int
    changed_at: int


class _StatList(ctypes.Structure):
    _fields_ = (
        ("count", ctypes.c_uint32),
        ("values", ctypes.POINTER(ctypes.c_int64 * _STAT_FIELDS)),
    )


def _stat(fields: Sequence[int]) -> Stat:
    _, inode, mode, _, uid, gid, _, size = fields[:8]
    modified, changed = (fields[index] * 10**9 + fields[index + 1] for index in (12, 14))
    return Stat(inode, mode, uid, gid, max(size, 0), modified, changed)


@functools.cache
def _library() -> ctypes.CDLL:
    try:
        return ctypes.CDLL("libguestfs.so.0")
    except OSError:
        raise ConSnapError(
            f"this host has no libguestfs, which reads a point's files; {_INSTALL}",
            cause=Cause.NO_FILE_ACCESS,
        ) from None


def check_installed() -> None:
    _library()


def _converted(argument: object) -> object:
    if isinstance(argument, str):
        return os.fsencode(argument)
    if isinstance(argument, list):
        return (ctypes.c_char_p * (len(argument) + 1))(*argument)
    return argument


def _taken(address: int, size: int = -1) -> bytes:
    data = ctypes.string_at(address, size)
    _library().free(ctypes.c_void_p(address))
    return data


class Guestfs:
    """For one thread at a time. A call that fails raises Failure."""

    def __init__(self) -> None:
        # When the call that is under way began
        self.busy_since: float | None = None
        create = _library().guestfs_create_flags
        create.restype = ctypes.c_void_p
        if not (address := create(_NO_CLOSE_ON_EXIT)):
            raise ConSnapError(
                "libguestfs does not start; check its variables, such as LIBGUESTFS_BACKEND",
                cause=Cause.NO_FILE_ACCESS,
            )
        self._handle = ctypes.c_void_p(address)
        # By default it prints each error.
        _library().guestfs_set_error_handler(self._handle, None, None)

    def _call(self, name: str, kind: Any, *arguments: object) -> Any:
        function = _library()[f"guestfs_{name}"]
        function.restype = kind
        self.busy_since = time.monotonic()
        try:
            result = function(self._handle, *map(_converted, arguments))
        finally:
            self.busy_since = None
        if result == -1 if kind is ctypes.c_int else not result:
            last_error = _library()["guestfs_last_error"]
            last_error.restype = ctypes.c_char_p
            message = (last_error(self._handle) or b"").decode(errors="replace")
            raise Failure(message, _library().guestfs_last_errno(self._handle))
        return result

    def do(self, name: str, *arguments: _Argument) -> int:
        """With optional arguments, end them with -1."""
        return int(self._call(name, ctypes.c_int, *arguments))

    def string(self, name: str, *arguments: _Argument) -> bytes:
        return _taken(self._call(name, ctypes.c_void_p, *arguments))

    def strings(self, name: str, *arguments: _Argument) -> list[bytes]:
        array = self._call(name, _Strings, *arguments)
        found = list(map(_taken, itertools.takewhile(bool, map(array.__getitem__, range(2**62)))))
        _library().free(array)
        return found

    def add_nbd_drive(self, socket: str, export: str) -> None:
        server = [os.fsencode(f"unix:{socket}")]
        options = _DRIVE_FORMAT, "raw", _DRIVE_CACHE, "unsafe", _DRIVE_PROTOCOL, "nbd"
        self.do("add_drive_opts", export, *options, _DRIVE_SERVER, server, -1)

    def lstat(self, path: bytes) -> Stat:
        fields = self._call("lstatns", ctypes.POINTER(ctypes.c_int64 * _STAT_FIELDS), path)
        found = _stat(fields[0])
        _library().guestfs_free_statns(fields)
        return found

    def lstats(self, folder: bytes, names: list[bytes]) -> list[Stat | None]:
        listed = self._call("lstatnslist", ctypes.POINTER(_StatList), folder, names)
        found = [_stat(listed[0].values[index]) for index in range(listed[0].count)]
        _library().guestfs_free_statns_list(listed)
        return [None if each.inode == -1 else each for each in found]

    def pread(self, path: bytes, offset: int, size: int) -> bytes:
        count = ctypes.c_size_t()
        arguments = path, size, ctypes.c_int64(offset), ctypes.byref(count)
        return _taken(self._call("pread", ctypes.c_void_p, *arguments), count.value)

    def close(self) -> None:
        _library().guestfs_close(self._handle)
