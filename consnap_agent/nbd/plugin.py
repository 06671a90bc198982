"""The script for nbdkit's Python plugin. It passes each request on to `server.py`.

It runs in nbdkit's own interpreter, and so can use only the standard library.
"""

import errno
import json
from multiprocessing.connection import Connection
from typing import Any

import nbdkit

API_VERSION = 2

_server: Connection


def _ask(*request: object, data: bytes = b"") -> bytes:
    _server.send_bytes(json.dumps(request).encode() + b"\n" + data)
    reply = _server.recv_bytes()
    if reply[0]:
        nbdkit.set_error(reply[0])
        raise OSError(reply[0], reply[1:].decode())
    return reply[1:]


def _sizes() -> dict[str, int]:
    return dict(json.loads(_ask("sizes")))


def config(key: str, value: str) -> None:
    global _server
    _server = Connection(int(value))


def thread_model() -> Any:
    return nbdkit.THREAD_MODEL_SERIALIZE_ALL_REQUESTS


def list_exports(readonly: bool, is_tls: bool) -> list[str]:
    return list(_sizes())


def default_export(readonly: bool, is_tls: bool) -> str:
    names = list(_sizes())
    return names[0] if len(names) == 1 else ""


def open(readonly: bool) -> str:
    name: str = nbdkit.export_name() or default_export(readonly, False)
    if name not in _sizes():
        raise OSError(errno.ENOENT, "the point has no such disk")
    return name


def get_size(disk: str) -> int:
    return _sizes()[disk]


def can_multi_conn(disk: str) -> bool:
    return True


def pread(disk: str, buffer: memoryview, offset: int, flags: int) -> None:
    buffer[:] = _ask("read", disk, offset, len(buffer))


def pwrite(disk: str, buffer: memoryview, offset: int, flags: int) -> None:
    _ask("write", disk, offset, data=bytes(buffer))


def extents(disk: str, count: int, offset: int, flags: int) -> list[tuple[int, int, int]]:
    hole = nbdkit.EXTENT_HOLE | nbdkit.EXTENT_ZERO
    found = json.loads(_ask("extents", disk, offset, count))
    return [(start, size, 0 if has_data else hole) for start, size, has_data in found]
