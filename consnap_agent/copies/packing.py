"""A copy's own tables: compressed, and sealed or checksummed for the place where they belong."""

import xxhash
import zstandard

from consnap_agent.errors import Damaged
from consnap_agent.keys.cipher import Cipher

_PURPOSE = "copies"
_CHECKSUM_SIZE = 8
_MAX_SIZE = 2**29


def pack(data: bytes, cipher: Cipher | None, place: bytes) -> bytes:
    small = zstandard.compress(data)
    if cipher:
        return cipher.seal(small, _PURPOSE, place)
    return small + xxhash.xxh3_64_digest(place + small)


def unpack(packed: bytes, cipher: Cipher | None, place: bytes, name: str) -> bytes:
    """`name` is for the message, if it is damaged."""
    small: bytes | None = packed[:-_CHECKSUM_SIZE]
    if cipher:
        small = cipher.open(packed, _PURPOSE, place)
    elif xxhash.xxh3_64_digest(place + packed[:-_CHECKSUM_SIZE]) != packed[-_CHECKSUM_SIZE:]:
        small = None
    try:
        if small and 0 <= zstandard.frame_content_size(small) <= _MAX_SIZE:
            return zstandard.decompress(small)
    except zstandard.ZstdError:
        pass
    raise Damaged(f"{name} is damaged")
