"""The keys that wrap histories' own, and the ways to come by them."""

import abc
import dataclasses
import os
from typing import Self

from consnap_agent.datapath.base import KEY_SIZE
from consnap_agent.errors import Damaged
from consnap_agent.keys.cipher import Cipher

_WRAPPING = "wrapping"


def new_secret() -> bytes:
    return os.urandom(KEY_SIZE)


@dataclasses.dataclass(frozen=True)
class Wrapped:
    """A history's key, as its header has it."""

    fingerprint: str
    sealed: str


class WrappingKey:
    def __init__(self, secret: bytes) -> None:
        self.secret, self._cipher = secret, Cipher(secret)
        # It names the key in headers and messages, and tells nothing of it.
        self.fingerprint = self._cipher.key("fingerprint")[:8].hex()

    @classmethod
    def generate(cls) -> Self:
        return cls(new_secret())

    def wrap(self, secret: bytes, context: bytes) -> Wrapped:
        return Wrapped(self.fingerprint, self._cipher.seal(secret, _WRAPPING, context).hex())

    def unwrap(self, wrapped: Wrapped, context: bytes) -> bytes:
        if not (secret := self._cipher.open(bytes.fromhex(wrapped.sealed), _WRAPPING, context)):
            raise Damaged("the header has been altered")
        return secret


class Keyring(abc.ABC):
    @abc.abstractmethod
    def unwrap(self, wrapped: Wrapped, context: bytes) -> bytes:
        """Return a history's key, or raise NoKey."""

    def for_new_stores(self) -> WrappingKey | None:
        """None leaves them clear."""
        return None


class Unwrapped(Keyring):
    """For a process that was handed one history's key. A rotation does not concern it."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def unwrap(self, wrapped: Wrapped, context: bytes) -> bytes:
        return self._secret
