"""Bounding the appliances of a host and of a project.

Each has a folder, on which its process holds a lock. So a process that dies frees its slot.
"""

import contextlib
import dataclasses
import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from consnap_agent.errors import Cause, ConSnapError

_END_SECONDS = 10


def default_folder() -> Path:
    return Path(tempfile.gettempdir(), f"consnap-files-{os.geteuid()}")


def _lock(folder: Path, flags: int = 0) -> int:
    held = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(held, fcntl.LOCK_EX | flags)
    except BaseException:
        os.close(held)
        raise
    return held


def is_taken(slot: Path) -> bool:
    try:
        os.close(_lock(slot, fcntl.LOCK_NB))
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False


def note_use(slot: Path) -> None:
    os.utime(slot / "project")


@dataclasses.dataclass(frozen=True)
class Slots:
    folder: Path
    for_host: int
    for_project: int

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        found = self.folder.lstat()
        if found.st_uid != os.geteuid() or found.st_mode & 0o077:
            raise ConSnapError(
                f"{str(self.folder)!r} is not this user's alone; remove it, or set TMPDIR",
                cause=Cause.NO_FILE_ACCESS,
            )
        held = _lock(self.folder)
        try:
            yield
        finally:
            os.close(held)

    def _taken(self) -> dict[Path, str]:
        """Return each slot's project, the least recently used first."""
        found = []
        for slot in self.folder.iterdir():
            with contextlib.suppress(FileNotFoundError):
                if is_taken(slot):
                    note = slot / "project"
                    found.append((note.stat().st_mtime, slot, note.read_text()))
                else:
                    shutil.rmtree(slot)
        return {slot: project for _, slot, project in sorted(found)}

    def _make_room(self, among: list[Path], limit: int, end: Callable[[Path], bool]) -> bool:
        excess, give_up_at = len(among) + 1 - limit, time.monotonic() + _END_SECONDS
        for slot in among:
            if excess > 0 and end(slot):
                while is_taken(slot) and time.monotonic() < give_up_at:
                    time.sleep(0.02)
                excess -= not is_taken(slot)
        return excess <= 0

    def take(self, name: str, project: str, end_if_idle: Callable[[Path], bool]) -> int:
        """While `changing`: return the descriptor that holds the slot."""
        own = [slot for slot, owner in self._taken().items() if owner == project != ""]
        if not self._make_room(own, self.for_project, end_if_idle):
            full = f"the project has {self.for_project}"
        elif not self._make_room(list(self._taken()), self.for_host, end_if_idle):
            full = f"the host has {self.for_host}"
        else:
            (slot := self.folder / name).mkdir(0o700, exist_ok=True)
            (slot / "project").write_text(project)
            return _lock(slot)
        raise ConSnapError(
            f"{full} points whose files are being read, which is its limit; try again shortly",
            cause=Cause.BUSY,
        )
