"""Tuning the C library's allocator for a process that moves batches of pages."""

import ctypes

from consnap_agent.units import MIB

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def keep_batches_resident() -> None:
    """By default glibc hands each batch's buffers back, and faults them in again for the next.

    That costs more than compressing them.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 5 * MIB)
        mallopt(_M_TRIM_THRESHOLD, 16 * MIB)
