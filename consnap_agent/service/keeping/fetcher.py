"""Fetching the keys that a host's processes wish for, and forgetting those that it does not use."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Collection
from pathlib import Path

from oslo_log import log

from consnap_agent.keys import key_file
from consnap_agent.service import files, rpc
from consnap_agent.service.keeping import envelope
from consnap_agent.service.keeping.key_folder import FINGERPRINT, REFUSED, WANTED
from consnap_agent.service.refusals import Refusal

LOG = log.getLogger(__name__)

TICK_SECONDS = 0.1
# How long a key stays that no protection of this host has, and how long a refusal stands
_UNUSED_SECONDS, _REFUSED_SECONDS = 30, 3


class KeyFetcher:
    def __init__(
        self, folder: Path, controller: rpc.Client, assigned: Callable[[], Collection[str]]
    ) -> None:
        self._folder, self._controller, self._assigned = folder, controller, assigned
        self._logged: dict[str, str] = {}
        # Only a cloud that encrypts needs it, and the status then says what is wrong.
        with contextlib.suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)

    def is_possible(self) -> bool:
        return os.access(self._folder, os.R_OK | os.W_OK | os.X_OK)

    @functools.cached_property
    def _recipient(self) -> envelope.Recipient:
        return envelope.Recipient()

    def _fetch(self, fingerprint: str) -> None:
        arguments = {"fingerprint": fingerprint, "public_key": self._recipient.public_key}
        try:
            key = self._recipient.open(self._controller.call(None, "keys.fetch", arguments))
        except Refusal as error:
            files.write(self._folder / f"{fingerprint}{REFUSED}", error.detail)
            if self._logged.get(fingerprint) != error.detail:
                LOG.warning("Key %s cannot be had: %s", fingerprint, error.detail)
            self._logged[fingerprint] = error.detail
        else:
            self._logged.pop(fingerprint, None)
            with contextlib.suppress(FileExistsError):
                key_file.write(self._folder / key.fingerprint, key)

    def _forget_after(self, name: str, seconds: float) -> None:
        with contextlib.suppress(FileNotFoundError):
            if abs(time.time() - (self._folder / name).stat().st_mtime) > seconds:
                (self._folder / name).unlink()

    def attend(self) -> None:
        present = set(os.listdir(self._folder)) if self.is_possible() else set()
        assigned = self._assigned() if present else ()
        for name in sorted(present):
            fingerprint = name.removesuffix(WANTED)
            if name.endswith(WANTED) and FINGERPRINT.fullmatch(fingerprint):
                if not {fingerprint, f"{fingerprint}{REFUSED}"} & present:
                    self._fetch(fingerprint)
                (self._folder / name).unlink(missing_ok=True)
            elif name not in assigned:
                self._forget_after(
                    name, _REFUSED_SECONDS if name.endswith(REFUSED) else _UNUSED_SECONDS
                )
