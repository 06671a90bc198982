"""Handing memory to a pipe, in place of copying it in."""

import contextlib
import ctypes
import errno
import mmap
import os
from typing import BinaryIO

import numpy as np

from consnap_agent.machine import Bytes
from consnap_agent.units import MIB

HUGE_PAGE_SIZE = 2 * MIB

_vmsplice = ctypes.CDLL(None, use_errno=True).vmsplice
_vmsplice.argtypes = (ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_uint)
_vmsplice.restype = ctypes.c_ssize_t


def fresh_memory(size: int) -> Bytes:
    """Its pages go back to the kernel and not to the allocator, so a pipe may keep them."""
    mapping = mmap.mmap(-1, size + HUGE_PAGE_SIZE, mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):
        mapping.madvise(mmap.MADV_HUGEPAGE)
    memory = np.frombuffer(mapping, np.uint8)
    return memory[-memory.ctypes.data % HUGE_PAGE_SIZE :][:size]


def hand_over(pipe: BinaryIO, data: bytes | memoryview) -> None:
    """`data` must lie in `fresh_memory`, and never be written to again."""
    pipe.flush()
    rest = np.frombuffer(data, np.uint8)
    while len(rest):
        vector = (ctypes.c_size_t * 2)(rest.ctypes.data, len(rest))
        count = _vmsplice(pipe.fileno(), vector, 1, 0)
        if count >= 0:
            rest = rest[count:]
        elif (error := ctypes.get_errno()) in (errno.ENOSYS, errno.EPERM):
            # Containers often forbid the call.
            pipe.write(rest.data)
            return
        elif error != errno.EINTR:
            raise OSError(error, os.strerror(error))
