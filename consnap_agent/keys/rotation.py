"""Wrapping a history's key with another key, in a store or in a copy."""

from consnap_agent.copies.copier import Copier, Order
from consnap_agent.copies.reading import Copy
from consnap_agent.keys.key_file import KeyFile
from consnap_agent.keys.keyring import Keyring, Wrapped, WrappingKey
from consnap_agent.store.store import Store


class Either(Keyring):
    """So that a rotation that was cut short can be repeated."""

    def __init__(self, old: KeyFile, new: KeyFile) -> None:
        self._old, self._new = old, new

    def unwrap(self, wrapped: Wrapped, context: bytes) -> bytes:
        is_rotated = wrapped.fingerprint == self._new.key.fingerprint
        return (self._new if is_rotated else self._old).unwrap(wrapped, context)


def rotate(store: Store, key: WrappingKey) -> None:
    if isinstance(copy := store.backend, Copy):
        Copier(copy.target, copy.head, Order(key=key)).rewrap()
    else:
        store.rewrap(key)
