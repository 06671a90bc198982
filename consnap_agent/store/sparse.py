"""Arrays with an element for every unit of a VM, whose cost follows the elements in use."""

import contextlib
import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt

from consnap_agent.machine import Indexes, units_of_runs

_CHUNK_BITS = 10
_CHUNK = 2**_CHUNK_BITS
# Bounds the temporary arrays of whoever goes through the spans.
_MAX_SPAN = 2**20
_MAP_NORESERVE = 0x4000
_MIN_MAPPED_SIZE = 2**20


def zeros(length: int, dtype: npt.DTypeLike) -> npt.NDArray[Any]:
    """As `np.zeros`, but it may be far larger than the host's memory."""
    size = length * np.dtype(dtype).itemsize
    if size < _MIN_MAPPED_SIZE:
        return np.zeros(length, dtype)
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE | _MAP_NORESERVE)
    # One element must not make 2 MiB resident. A kernel without huge pages refuses the advice.
    with contextlib.suppress(OSError):
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, dtype)


class Sparse:
    """Whoever sets an element of `array` to anything but zero must `mark` it."""

    def __init__(self, length: int, dtype: npt.DTypeLike) -> None:
        self.array = zeros(length, dtype)
        self._used = np.zeros(-(-length // _CHUNK), np.bool_)

    def mark(self, units: npt.NDArray[np.integer[Any]]) -> None:
        self._used[units >> _CHUNK_BITS] = True

    def mark_as(self, other: "Sparse") -> None:
        self._used |= other._used

    def spans(self, within: slice = slice(None)) -> Iterator[slice]:
        """Yield ascending spans, outside which all is zero."""
        first, stop, _ = within.indices(len(self.array))
        chunk = first >> _CHUNK_BITS
        used = self._used[chunk : -(-stop // _CHUNK)]
        edges = (np.flatnonzero(np.diff(used, prepend=False, append=False)) + chunk) * _CHUNK
        for low, high in edges.clip(first, stop).reshape(-1, 2).tolist():
            for start in range(low, high, _MAX_SPAN):
                yield slice(start, min(start + _MAX_SPAN, high))

    def candidates(self, runs: Indexes) -> Iterator[Indexes]:
        """Of rows of (first, count), yield at least the units that are not zero."""
        is_short = runs[:, 1] <= _CHUNK
        units = units_of_runs(runs[is_short])
        yield units[self._used[units >> _CHUNK_BITS]]
        for first, count in runs[~is_short].tolist():
            for span in self.spans(slice(first, first + count)):
                yield np.arange(span.start, span.stop)

    def nonzero(self, within: slice) -> Iterator[Indexes]:
        """Yield the units that are not zero, in order, and a bounded number at a time."""
        parts, count = [], 0
        for span in self.spans(within):
            parts.append(np.flatnonzero(self.array[span]) + span.start)
            count += len(parts[-1])
            if count >= _MAX_SPAN:
                yield np.concatenate(parts)
                parts, count = [], 0
        if count:
            yield np.concatenate(parts)
