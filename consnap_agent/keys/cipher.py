"""A history's own key, and all that is done with it. docs/store-format.md has the formats."""

import functools
import hashlib
import os
from typing import Any

from consnap_agent.datapath.base import KEY_SIZE, TAG_SIZE

NAME = "aes-256-gcm"
_NONCE_SIZE = 12
# What `seal` adds
OVERHEAD = _NONCE_SIZE + TAG_SIZE

Buffer = bytes | bytearray | memoryview


def _gcm(key: bytes, nonce: bytes, tag: bytes | None = None) -> Any:
    """Unlike `AESGCM`, this takes over 2 GiB. A clear store does not wait for the import."""
    from cryptography.hazmat.primitives import ciphers

    return ciphers.Cipher(ciphers.algorithms.AES(key), ciphers.modes.GCM(nonce, tag))


class Cipher:
    """Each purpose has a key of its own, so that none is used for too many random nonces."""

    def __init__(self, secret: bytes) -> None:
        self.secret = secret
        self.key = functools.lru_cache(maxsize=4096)(self._derive)
        self._tagger = hashlib.blake2b(digest_size=8, key=self.key("tags"))

    def _derive(self, purpose: str) -> bytes:
        from cryptography.hazmat.primitives import hashes
        from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

        info = f"consnap {purpose}".encode()
        return HKDFExpand(hashes.SHA256(), KEY_SIZE, info).derive(self.secret)

    def frame_key(self, group: int) -> bytes:
        return self.key(f"frames {group}")

    def tag(self, data: Any) -> int:
        """A checksum of 64 bits that only the key's holder can make."""
        tagger = self._tagger.copy()
        tagger.update(data)
        return int.from_bytes(tagger.digest(), "little")

    def seal(self, data: Buffer, purpose: str, context: bytes) -> bytes:
        """It opens only with the same `context`, which says where it belongs."""
        nonce = os.urandom(_NONCE_SIZE)
        sealer = _gcm(self.key(purpose), nonce).encryptor()
        sealer.authenticate_additional_data(context)
        return b"".join([nonce, sealer.update(data), sealer.finalize(), sealer.tag])

    def open(self, sealed: Buffer, purpose: str, context: bytes) -> bytes | None:
        from cryptography.exceptions import InvalidTag

        if len(view := memoryview(sealed)) < OVERHEAD:
            return None
        nonce, tag = bytes(view[:_NONCE_SIZE]), bytes(view[-TAG_SIZE:])
        opener = _gcm(self.key(purpose), nonce, tag).decryptor()
        opener.authenticate_additional_data(context)
        data: bytes = opener.update(view[_NONCE_SIZE:-TAG_SIZE])
        try:
            opener.finalize()
        except InvalidTag:
            return None
        return data
