"""Opening whatever can serve as a store: a store itself, or a copy of one."""

import os

from consnap_agent import plugins
from consnap_agent.copies.targets import address
from consnap_agent.keys.keyring import Keyring, Unwrapped
from consnap_agent.store import names
from consnap_agent.store.store import Store


def is_copy(location: str) -> bool:
    if address.is_url(location):
        return True
    has_header = os.path.exists(os.path.join(location, names.HEADER))
    return not has_header and os.path.isdir(os.path.join(location, "heads"))


def open_store(location: str, backend_name: str, keyring: Keyring | None) -> Store:
    if not is_copy(location):
        return Store(plugins.load("store_backend", backend_name)(location), keyring)
    return open_copy(location, keyring)


def open_copy(location: str, keyring: Keyring | None, patience_seconds: float = 0) -> Store:
    # A store's own commands and processes need none of this.
    from consnap_agent.copies import reading
    from consnap_agent.copies.targets import choice

    target = choice.connect(address.Address.parse(location))
    target.patience_seconds = patience_seconds or target.patience_seconds
    return reading.Copy(target, reading.newest_head(target, keyring)).as_store()


def secret_of(store: Store) -> str:
    """For a child process, through a pipe: others can read a command line. Empty if it is clear."""
    return store.cipher.secret.hex() if store.exists() and store.cipher else ""


def reopen(location: str, backend_name: str, secret: str) -> Store:
    """In that child."""
    return open_store(location, backend_name, Unwrapped(bytes.fromhex(secret)) if secret else None)
