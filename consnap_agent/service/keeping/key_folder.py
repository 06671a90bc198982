"""The keys that a host has at hand, in a folder in memory that only the agent's user can read.

They outlast the agent, and an outage of the key manager, but not the host. A process that misses
one leaves a wish, which the agent's `KeyFetcher` answers.
"""

import contextlib
import dataclasses
import os
import re
import time
from pathlib import Path

from consnap_agent.errors import NoKey
from consnap_agent.keys import key_file
from consnap_agent.keys.keyring import Keyring, Wrapped, WrappingKey
from consnap_agent.service import files

FINGERPRINT = re.compile("[0-9a-f]{16}")
WANTED, REFUSED = ".wanted", ".refused"
_POLL_SECONDS = 0.02


@dataclasses.dataclass(frozen=True)
class KeyFolder(Keyring):
    path: Path
    # The fingerprint of the key for a store that is yet to be made; empty leaves that clear
    for_new: str = ""
    patience_seconds: float = 20

    def _wish(self, fingerprint: str) -> None:
        try:
            (self.path / f"{fingerprint}{WANTED}").touch(0o600)
        except OSError as error:
            raise NoKey(
                f"the compute node cannot keep keys ({error.strerror}); make its [agent] key_dir "
                "as etc/tmpfiles.d/consnap.conf does"
            ) from None

    def find(self, fingerprint: str) -> WrappingKey:
        if not FINGERPRINT.fullmatch(fingerprint):
            raise NoKey("that names no key")
        path, give_up_at = self.path / fingerprint, time.monotonic() + self.patience_seconds
        while not os.path.exists(path):
            if reason := files.read(self.path / f"{fingerprint}{REFUSED}"):
                raise NoKey(f"the history's key cannot be had: {reason}")
            self._wish(fingerprint)
            if time.monotonic() >= give_up_at:
                raise NoKey("the history's key has not come yet; check the controller")
            time.sleep(_POLL_SECONDS)
        # One that is in use stays.
        with contextlib.suppress(OSError):
            os.utime(path)
        return key_file.read(path)

    def unwrap(self, wrapped: Wrapped, context: bytes) -> bytes:
        return self.find(wrapped.fingerprint).unwrap(wrapped, context)

    def for_new_stores(self) -> WrappingKey | None:
        return self.find(self.for_new) if self.for_new else None
