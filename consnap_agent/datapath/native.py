"""The data path in C. A call holds no GIL, and shares its batch among a few threads."""

import ctypes
import importlib.util
import os
from typing import Any

import numpy as np
import numpy.typing as npt

from consnap_agent.datapath.base import (
    KEY_SIZE,
    MAX_FRAME_SIZE,
    PLACE,
    RESULT,
    SALT_SIZE,
    SEAL_KEY,
    SEAL_SIZE,
    DataPath,
    Hashes,
    Lengths,
    Mask,
    Results,
    Sources,
    Style,
    frame_room,
)
from consnap_agent.machine import Bytes

# A plain shared library, so that building it needs none of Python's headers
LIBRARY = "consnap_agent.datapath._library"
MAX_THREADS = 4
_ABI = 2


class _Sources(ctypes.Structure):
    _fields_ = (
        ("places", ctypes.c_void_p),
        ("memory", ctypes.c_char_p),
        ("memory_size", ctypes.c_uint64),
        ("count", ctypes.c_uint32),
        ("error", ctypes.c_int32),
        ("is_announced", ctypes.c_int32),
        ("key_count", ctypes.c_uint32),
        ("positions", ctypes.c_void_p),
        ("seal_keys", ctypes.c_char_p),
    )


class _Batch(ctypes.Structure):
    _fields_ = (
        ("rows", ctypes.c_void_p),
        ("stride", ctypes.c_uint64),
        ("seed", ctypes.c_uint64),
        ("count", ctypes.c_uint32),
        ("unit_size", ctypes.c_uint32),
        ("threads", ctypes.c_uint32),
        ("codecs", ctypes.c_uint32),
        ("delta_eighths", ctypes.c_uint32),
        ("tries_every_key", ctypes.c_uint32),
        ("hashes", ctypes.c_void_p),
        ("frames", _Sources),
        ("keys", _Sources),
        ("results", ctypes.c_void_p),
        ("is_bad", ctypes.c_void_p),
        ("output", ctypes.c_void_p),
        ("output_size", ctypes.c_uint64),
    )


def _address(array: npt.NDArray[Any], dtype: npt.DTypeLike, *shape: int) -> int:
    """C believes what it is told of an array, so here is where that is checked."""
    if array.dtype != dtype or array.shape != shape or not array.flags.c_contiguous:
        raise ValueError("an array does not fit its batch")
    return array.ctypes.data


def _sources(sources: Sources, count: int) -> _Sources:
    places = _address(sources.places, PLACE, count)
    found = _Sources(places, sources.memory, len(sources.memory), count)
    if seals := sources.seals:
        found.positions = _address(seals.positions, np.int64, count)
        found.key_count = len(seals.keys)
        found.seal_keys = np.array(sorted(seals.keys.items()), SEAL_KEY).tobytes()
    return found


def _batch(rows: Bytes, seed: int, threads: int, hashes: Hashes | None) -> _Batch:
    count, unit_size = rows.shape
    stride = rows.strides[0] if count > 1 else unit_size
    if rows.dtype != np.uint8 or (count and rows.strides[1] != 1) or stride < unit_size:
        raise ValueError("the rows are not runs of bytes")
    batch = _Batch(rows.ctypes.data, stride, seed, count, unit_size, threads)
    if hashes is not None:
        batch.hashes = _address(hashes, np.uint64, count, 2)
    return batch


def _check(error: int) -> None:
    if error:
        raise OSError(error, os.strerror(error))


def _call(function: Any, batch: _Batch) -> None:
    _check(function(ctypes.byref(batch)))


class NativePath(DataPath):
    """The constructor raises OSError if the library is missing or unfit."""

    name = "native"
    reads_files = True

    def __init__(self, path: str | None = None) -> None:
        if not path:
            spec = importlib.util.find_spec(LIBRARY)
            if not (spec and spec.origin):
                raise OSError("its library was not built")
            path = spec.origin
        self._library = ctypes.CDLL(path)
        if ctypes.c_uint32.in_dll(self._library, "consnap_abi").value != _ABI:
            raise OSError("its library was built from other sources")
        pointer, number = ctypes.c_void_p, ctypes.c_uint32
        self._library.consnap_seal.argtypes = (
            pointer,
            pointer,
            number,
            ctypes.c_int64,
            *[pointer] * 3,
        )
        self.threads = min(len(os.sched_getaffinity(0)), MAX_THREADS)

    def identify(self, rows: Bytes, seed: int) -> Hashes:
        hashes = np.empty((len(rows), 2), np.uint64)
        _call(self._library.consnap_identify, _batch(rows, seed, 1, hashes))
        return hashes

    def encode(
        self, rows: Bytes, seed: int, known: Hashes, keys: Sources, style: Style
    ) -> tuple[Results, memoryview]:
        count, known = len(rows), np.ascontiguousarray(known)
        results = np.empty(count, RESULT)
        output = np.empty(count * frame_room(rows.shape[1]), np.uint8)
        # Threads save time but cost CPU, which is the guests' unless there is a backlog.
        batch = _batch(rows, seed, self.threads if style.codecs.is_quick else 1, known)
        batch.codecs, batch.delta_eighths = style.codecs, style.delta_eighths
        batch.tries_every_key, batch.keys = style.tries_every_key, _sources(keys, count)
        batch.results = results.ctypes.data
        batch.output, batch.output_size = output.ctypes.data, len(output)
        _call(self._library.consnap_encode, batch)
        return results, output.data[: batch.output_size]

    def decode(
        self, frames: Sources, keys: Sources, hashes: Hashes | None, seed: int, rows: Bytes
    ) -> Mask:
        count, hashes = len(rows), None if hashes is None else np.ascontiguousarray(hashes)
        if not rows.flags.writeable:
            raise ValueError("the rows cannot be written to")
        is_bad, batch = np.empty(count, np.bool_), _batch(rows, seed, self.threads, hashes)
        batch.frames, batch.keys = _sources(frames, count), _sources(keys, count)
        batch.is_bad = is_bad.ctypes.data
        _call(self._library.consnap_decode, batch)
        return is_bad

    def gather(self, frames: Sources) -> tuple[Mask, bytes]:
        lengths = frames.places["length"]
        is_bad = np.empty(len(lengths), np.bool_)
        output = np.empty(lengths[lengths <= MAX_FRAME_SIZE].sum(), np.uint8)
        batch = _Batch(count=len(lengths), frames=_sources(frames, len(lengths)))
        batch.is_bad = is_bad.ctypes.data
        batch.output, batch.output_size = output.ctypes.data, len(output)
        _call(self._library.consnap_gather, batch)
        return is_bad, output[: lengths[~is_bad].sum()].tobytes()

    def seal(self, frames: memoryview, lengths: Lengths, position: int, key: bytes) -> memoryview:
        count, clear = len(lengths), np.frombuffer(frames, np.uint8)
        if len(key) != KEY_SIZE:
            raise ValueError("that is no key")
        sealed, salts = (
            np.empty(len(clear) + count * SEAL_SIZE, np.uint8),
            os.urandom(count * SALT_SIZE),
        )
        given = _address(clear, np.uint8, int(lengths.sum())), _address(lengths, np.uint32, count)
        _check(self._library.consnap_seal(*given, count, position, key, salts, sealed.ctypes.data))
        return sealed.data
