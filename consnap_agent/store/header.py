"""What store.json holds."""

import dataclasses
import json
import re
import secrets
from typing import Any, Self

from consnap_agent.errors import Damaged, NoKey, StoreError
from consnap_agent.keys import cipher
from consnap_agent.keys.cipher import Cipher
from consnap_agent.keys.keyring import Keyring, Wrapped, WrappingKey, new_secret
from consnap_agent.machine import Identity
from consnap_agent.store import names

# The first format, and that of a new store. A store keeps the one that it was made with.
FORMAT = 1
LATEST_FORMAT = 2
# In `needs`, while the encrypted files take the place of the clear ones
SWITCHING = "the end of `consnap key encrypt`"


@dataclasses.dataclass(frozen=True)
class Header:
    vm: Identity
    # Secret, so that software in the guest cannot make two pages hash alike.
    seed: int
    format: int = FORMAT
    key: Wrapped | None = None

    @classmethod
    def new(cls, vm: Identity, format: int, key: WrappingKey | None) -> Self:
        header = cls(vm, secrets.randbits(64), format)
        return header.wrapping(new_secret(), key) if key else header

    @classmethod
    def from_json(cls, value: dict[str, Any], store: str) -> Self:
        found, needs = value.get("format"), value.get("needs") or []
        if type(found) is not int or not FORMAT <= found <= LATEST_FORMAT:
            raise StoreError(
                f"the store {store} has format {found!r:.20}, and this release knows only "
                f"{FORMAT} to {LATEST_FORMAT}; upgrade ConSnap"
            )
        if needs == [SWITCHING]:
            raise StoreError(
                f"the store {store} is in the last step of being encrypted; wait, or if that was "
                "cut short, repeat `consnap key encrypt`"
            )
        if needs not in ([], [cipher.NAME]):
            raise StoreError(
                f"the store {store} needs {needs!r:.80}, which this release lacks; upgrade ConSnap"
            )
        try:
            key = Wrapped(**value["key"]) if needs else None
            if key and not re.fullmatch(
                "[0-9a-f]{16} ([0-9a-f]{2})+", f"{key.fingerprint} {key.sealed}"
            ):
                raise ValueError
            return cls(Identity(**value["vm"]), int(value["seed"], 16) % 2**64, found, key)
        except (KeyError, TypeError, ValueError):
            raise Damaged(f"{names.HEADER} is damaged") from None

    def to_json(self) -> dict[str, Any]:
        value = {"format": self.format, "vm": vars(self.vm), "seed": f"{self.seed:016x}"}
        return value | ({"needs": [cipher.NAME], "key": vars(self.key)} if self.key else {})

    def _context(self) -> bytes:
        """So that the key vouches for the rest of the header."""
        return json.dumps([self.format, self.vm.uuid, self.vm.name, self.seed]).encode()

    def wrapping(self, secret: bytes, key: WrappingKey) -> Self:
        return dataclasses.replace(self, key=key.wrap(secret, self._context()))

    def unlock(self, keyring: Keyring | None) -> Cipher | None:
        """Return None for a clear store."""
        if not self.key:
            return None
        if not keyring:
            raise NoKey(
                f"the store is encrypted with key {self.key.fingerprint}; give its file with "
                "--key-file, or in $CONSNAP_KEY_FILE"
            )
        return Cipher(keyring.unwrap(self.key, self._context()))
