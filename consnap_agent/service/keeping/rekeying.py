"""Bringing a store into line with the key that its protection has now."""

from collections.abc import Callable

from consnap_agent.keys import conversion
from consnap_agent.service.messages import KeyName
from consnap_agent.service.pool import Pool
from consnap_agent.store.records import Point


def encrypt_if_clear(
    pool: Pool, name: str, key: str, tell: Callable[[Point], None] = lambda point: None
) -> None:
    """Nobody is there to be asked about points that are damaged, and those do not restore."""
    backend, keyring = pool.files_of(name), pool.keyring(key)
    if key and keyring and conversion.is_needed(backend):
        conversion.encrypt(backend, keyring, drop_damaged=True, tell=tell)


def rekey(pool: Pool, name: str, key: KeyName) -> None:
    fingerprint = key["fingerprint"]
    encrypt_if_clear(pool, name, fingerprint)
    if pool.key_of(name) is not None and (keyring := pool.keyring(fingerprint)):
        if pool.key_of(name) != fingerprint:
            pool.store(name).rewrap(keyring.find(fingerprint))
        pool.name_key(name, key)
