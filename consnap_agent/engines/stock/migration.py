"""Borrowing QEMU's one outgoing migration, and giving it back as it was."""

import os
import time
from collections.abc import Callable
from typing import Any

from consnap_agent.engines.stock.notes import Note
from consnap_agent.engines.stock.spool import SpoolFile
from consnap_agent.errors import CommandError
from consnap_agent.formats.migration_reader import Source
from consnap_agent.monitors.base import Monitor

BACKGROUND = "background-snapshot"
PRE_COPY = "pause-before-switchover"

# No limit in effect. No one else sets this very number, so it also marks the migration as ours.
_BANDWIDTH = 2**40 + 2**12
_PARAMETERS = {"max-bandwidth": _BANDWIDTH, "downtime-limit": 50, "tls-creds": ""}
_OVER = ("none", "completed", "failed", "cancelled")
_FD_NAME = "consnap-ram"
_QUICK_SECONDS = 0.001
_SLOW_SECONDS = 0.01

Info = dict[str, Any]


def is_over(info: Info) -> bool:
    return info.get("status", "none") in _OVER


def _has_frozen_ram(info: Info) -> bool:
    """A background snapshot writes no page before it has write-protected them all."""
    ram = info.get("ram", {})
    return is_over(info) or ram.get("normal", 0) + ram.get("duplicate", 0) > 0


class Migration:
    """Each change to QEMU is noted before it is made, so that `give_back` works after a crash."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._note = Note(monitor, "migration")

    def _set_capabilities(self, states: dict[str, bool]) -> None:
        capabilities = [{"capability": name, "state": on} for name, on in states.items()]
        self._monitor.execute("migrate-set-capabilities", {"capabilities": capabilities})

    def _capabilities(self) -> dict[str, bool]:
        listed = self._monitor.execute("query-migrate-capabilities")
        return {each["capability"]: each["state"] for each in listed}

    def borrow(self, methods: tuple[str, ...]) -> str:
        """Set up the first of the methods that QEMU accepts, and return it."""
        parameters = self._monitor.execute("query-migrate-parameters")
        # Any other capability would change the stream's format, or what QEMU waits for.
        others = {name: on for name, on in self._capabilities().items() if on and name != "events"}
        self._note.update(
            parameters={name: parameters[name] for name in _PARAMETERS if name in parameters},
            capabilities=dict.fromkeys(methods, False) | others,
            resume=False,
        )
        self._monitor.execute("migrate-set-parameters", _PARAMETERS)
        for method in methods:
            try:
                self._set_capabilities(dict.fromkeys(others, False) | {method: True})
            except CommandError:
                if method == methods[-1]:
                    raise
            else:
                break
        return method

    def owe_resume(self, owed: bool = True) -> None:
        self._note.update(resume=owed)

    def aim_at(self, spool: SpoolFile) -> tuple[str, Callable[[], Source]]:
        """Return the address to migrate to, and what gives the stream once it is written."""
        # From 9.1 a file as `fd:` is deprecated, and `file:` cuts off the room that is reserved.
        by_path = self._monitor.qemu_version() >= (10, 0)
        if not by_path:
            self._monitor.pass_fd(_FD_NAME, spool.fd)

        def written() -> Source:
            size = os.lseek(spool.fd, 0, os.SEEK_END if by_path else os.SEEK_CUR)
            return Source(size, lambda offset, length: os.pread(spool.fd, length, offset))

        return f"file:{spool.path}" if by_path else f"fd:{_FD_NAME}", written

    def wait(self, until: Callable[[Info], bool] = is_over, *, in_pause: bool = False) -> Info:
        while not until(info := self._monitor.execute("query-migrate")):
            time.sleep(_QUICK_SECONDS if in_pause else _SLOW_SECONDS)
        return dict(info)

    def complete(self, *, in_pause: bool = False) -> None:
        info = self.wait(in_pause=in_pause)
        if info.get("status") != "completed":
            cause = info.get("error-desc", f"its migration was {info.get('status')}")
            raise CommandError("GenericError", cause)

    def resume(self) -> None:
        while (state := self._monitor.run_state()) == "finish-migrate":
            time.sleep(_QUICK_SECONDS)
        if state in ("paused", "postmigrate"):
            self._monitor.execute("cont")

    def resume_once_frozen(self) -> None:
        """QEMU 7.2 resumes the guest by itself, whoever stopped it; later ones leave it stopped."""
        self.wait(_has_frozen_ram, in_pause=True)
        self.resume()

    def give_back(self) -> None:
        if not (note := self._note.read()):
            return
        if self._monitor.execute("query-migrate-parameters")["max-bandwidth"] == _BANDWIDTH:
            if self._capabilities()[BACKGROUND]:
                # It is never cancelled: QEMU 7.2 would leave the RAM write-protected for good.
                if note["resume"]:
                    self.resume_once_frozen()
                self.wait()
            else:
                self._monitor.execute("migrate_cancel")
                self.wait(in_pause=True)
                if note["resume"]:
                    self.resume()
            self.owe_resume(False)
            self._set_capabilities(note["capabilities"])
            self._monitor.execute("migrate-set-parameters", note["parameters"])
        self._note.remove()
