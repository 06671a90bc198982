"""The data path in Python: the fallback, and the reference for the native one.

It reads every kind of frame, and writes only zstd's.
"""

import functools
import itertools
import os
import threading

import lz4.block
import numpy as np
import xxhash
import zstandard
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from consnap_agent.datapath.base import (
    IN_MEMORY,
    MAX_FRAME_SIZE,
    NONCE_POSITION_BITS,
    RESULT,
    SALT_SIZE,
    SEAL_SIZE,
    DataPath,
    Hashes,
    Lengths,
    Mask,
    Outcome,
    Results,
    Sources,
    Style,
)
from consnap_agent.machine import Bytes

_RAW, _LZ4, _SPARSE, _ZSTD = b"\x00", b"\x01", b"\x02", b"\x28"
_LINES = 64
_SPARSE_HEADER_SIZE = 1 + _LINES // 8


def hash_rows(rows: Bytes, seed: int) -> Hashes:
    digests = b"".join(map(xxhash.xxh3_128_digest, rows, itertools.repeat(seed)))
    return np.frombuffer(digests, "<u8").reshape(-1, 2)


@functools.lru_cache(maxsize=16)
def _hash_of_zeroes(size: int, seed: int) -> Hashes:
    return hash_rows(np.zeros((1, size), np.uint8), seed)


def _fetch(sources: Sources) -> list[bytes]:
    """A frame that cannot be had is empty."""
    memory = sources.memory
    return [
        memory[offset : offset + length]
        if fd == IN_MEMORY and length <= MAX_FRAME_SIZE and 0 <= offset <= len(memory) - length
        else b""
        for offset, fd, length in sources.places.tolist()
    ]


def _nonce(salt: bytes, position: int) -> bytes:
    low = position % (1 << NONCE_POSITION_BITS)
    return salt + low.to_bytes(NONCE_POSITION_BITS // 8, "little")


def _fetch_opened(sources: Sources) -> list[bytes]:
    if not (seals := sources.seals):
        return _fetch(sources)
    ciphers = {group: AESGCM(key) for group, key in seals.keys.items()}

    def opened(sealed: bytes, position: int) -> bytes:
        if len(sealed) <= SEAL_SIZE or not (cipher := ciphers.get(position >> NONCE_POSITION_BITS)):
            return b""
        try:
            nonce = _nonce(sealed[:SALT_SIZE], position)
            frame: bytes = cipher.decrypt(nonce, sealed[SALT_SIZE:], None)
            return frame
        except InvalidTag:
            return b""

    return list(map(opened, _fetch(sources), seals.positions.tolist()))


class _Zstd(threading.local):
    def __init__(self) -> None:
        self.small = zstandard.ZstdCompressor(level=1)
        # Up to twice as fast, and a seventh larger
        self.quick = zstandard.ZstdCompressor(level=-1)
        self.decompressor = zstandard.ZstdDecompressor()


class PythonPath(DataPath):
    name = "python"
    reads_files = False

    def __init__(self) -> None:
        self._zstd = _Zstd()

    def _expand(self, frame: bytes, size: int) -> bytes | None:
        tag, data = frame[:1], None
        try:
            if tag == _RAW:
                data = frame[1:]
            elif tag == _LZ4 and size:
                data = lz4.block.decompress(frame[1:], uncompressed_size=size)
            elif tag == _ZSTD and size and zstandard.frame_content_size(frame) in (size, -1):
                data = self._zstd.decompressor.decompress(frame, size, allow_extra_data=False)
        except (lz4.block.LZ4BlockError, zstandard.ZstdError):
            return None
        return data if data is not None and len(data) == size else None

    def _open(self, frame: bytes, size: int) -> Bytes | None:
        if frame[:1] != _SPARSE or len(frame) < _SPARSE_HEADER_SIZE:
            data = self._expand(frame, size)
            return None if data is None else np.frombuffer(data, np.uint8)
        mask = np.frombuffer(frame[1:_SPARSE_HEADER_SIZE], np.uint8)
        present, line_size = np.flatnonzero(np.unpackbits(mask, bitorder="little")), size // _LINES
        data = self._expand(frame[_SPARSE_HEADER_SIZE:], len(present) * line_size)
        if data is None:
            return None
        lines = np.zeros((_LINES, line_size), np.uint8)
        lines[present] = np.frombuffer(data, np.uint8).reshape(-1, line_size)
        return lines.reshape(-1)

    def identify(self, rows: Bytes, seed: int) -> Hashes:
        hashes = hash_rows(rows, seed)
        zero = (hashes == _hash_of_zeroes(rows.shape[1], seed)).all(axis=1, keepdims=True)
        return np.where(zero, np.uint64(0), hashes)

    def encode(
        self, rows: Bytes, seed: int, known: Hashes, keys: Sources, style: Style
    ) -> tuple[Results, memoryview]:
        compress = (self._zstd.quick if style.codecs.is_quick else self._zstd.small).compress
        results = np.zeros(len(rows), RESULT)
        results["hash"] = hashes = self.identify(rows, seed)
        changed, has_data = (hashes != known).any(axis=1), hashes.any(axis=1)
        outcomes = np.where(changed, np.where(has_data, Outcome.WHOLE, Outcome.ZEROES), 0)

        fresh, key_frames, frames = np.flatnonzero(changed & has_data), _fetch_opened(keys), []
        for index in fresh.tolist():
            row, key_length, frame = rows[index], len(key_frames[index]), b""
            if key_length and (key := self._open(key_frames[index], len(row))) is not None:
                delta = key ^ row
                # Measured on compilers and caches: beyond this, a new key pays for itself.
                if 8 * np.count_nonzero(delta.view(np.uint64)) <= key_length:
                    frame = compress(delta.data)
            if frame and 8 * len(frame) <= style.delta_eighths * key_length:
                outcomes[index] = Outcome.DELTA
            else:
                frame = compress(row.data)
            frames.append(frame)
        results["outcome"] = outcomes
        results["length"][fresh] = list(map(len, frames))
        return results, memoryview(b"".join(frames))

    def decode(
        self, frames: Sources, keys: Sources, hashes: Hashes | None, seed: int, rows: Bytes
    ) -> Mask:
        is_bad, size = np.zeros(len(rows), np.bool_), rows.shape[1]
        key_lengths, key_frames = keys.places["length"].tolist(), _fetch_opened(keys)
        for index, frame in enumerate(_fetch_opened(frames)):
            row = self._open(frame, size)
            if row is not None and key_lengths[index]:
                key = self._open(key_frames[index], size)
                row = None if key is None else row ^ key
            if row is None:
                is_bad[index] = True
            else:
                rows[index] = row
        if hashes is not None:
            is_bad |= (hash_rows(rows, seed) != hashes).any(axis=1)
        return is_bad

    def gather(self, frames: Sources) -> tuple[Mask, bytes]:
        found = _fetch(frames)
        return np.array([not frame for frame in found], np.bool_), b"".join(found)

    def seal(self, frames: memoryview, lengths: Lengths, position: int, key: bytes) -> memoryview:
        cipher, sealed = AESGCM(key), bytearray()
        for length in lengths.tolist():
            salt = os.urandom(SALT_SIZE)
            nonce, frame, frames = (
                _nonce(salt, position + len(sealed)),
                frames[:length],
                frames[length:],
            )
            sealed += salt + cipher.encrypt(nonce, bytes(frame), None)
        return memoryview(sealed)
