"""Watching the handover folder for orders about guards. None of this needs Nova."""

import contextlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO

from oslo_log import log

from consnap_agent.service.nova_driver import fill_notice, presence, signs
from consnap_agent.service.nova_driver.guard_orders import GuardOrder, Word

LOG = log.getLogger(__name__)

POLL_SECONDS = 0.1
_RETRY_SECONDS = 1


class Watcher:
    """`obey` returns False if an order has to wait."""

    def __init__(self, folder: Path, obey: Callable[[GuardOrder, Word], bool]) -> None:
        self._folder, self._obey = folder, obey
        self._signed: dict[Path, IO[bytes]] = {}
        self._retry_at: dict[Path, float] = {}
        self._trouble = ""

    def _take_back_stale_signs(self) -> None:
        for path, file in list(self._signed.items()):
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(path.stat(), os.fstat(file.fileno())):
                    continue
            self._signed.pop(path).close()

    def _sign_if(self, path: Path, is_right: Callable[[IO[bytes]], bool]) -> None:
        if path in self._signed:
            return
        with contextlib.suppress(FileNotFoundError), contextlib.ExitStack() as stack:
            file = stack.enter_context(open(path, "rb"))
            if is_right(file):
                signs.give(file)
                self._signed[path] = file
                stack.pop_all()

    def _attend(self, order: GuardOrder) -> None:
        def is_obeyed(file: IO[bytes]) -> bool:
            try:
                if self._obey(order, json.load(file)):
                    return True
            except Exception:
                LOG.exception("Cannot act on the order of restore %s", order.restore_id)
            self._retry_at[order.path] = time.monotonic() + _RETRY_SECONDS
            return False

        if order.path not in self._retry_at:
            self._sign_if(order.path, is_obeyed)

    def look(self) -> None:
        self._retry_at = {path: at for path, at in self._retry_at.items() if at > time.monotonic()}
        try:
            self._take_back_stale_signs()
            orders = GuardOrder.all_in(self._folder)
            for name in (fill_notice.SIGN, presence.NAME):
                self._sign_if(self._folder / name, lambda file: True)
            for order in orders:
                self._attend(order)
        except OSError as error:
            self.close()
            if str(error) != self._trouble:
                LOG.warning(
                    "No server can be restored here until Nova can read [consnap] handover_dir: %s",
                    error,
                )
            self._trouble = str(error)
        else:
            self._trouble = ""

    def close(self) -> None:
        while self._signed:
            self._signed.popitem()[1].close()
