"""How a restore has the driver keep a server from booting while its disks are being written.

The driver keeps the *guard* in Nova's database, so it outlasts the host and goes wherever the
server goes. A restore orders it up, and writes nothing until the driver has given its sign. Once
the disks hold one instant again, it says which, and the driver lifts the guard.
"""

import contextlib
import os
import re
import time
import uuid
from pathlib import Path
from typing import Literal, Self

from consnap_agent.service import files, handover
from consnap_agent.service.nova_driver import signs

Word = Literal["writing", "unchanged", "restored"]

_NAME = re.compile(r"([0-9a-f-]{36})\.([0-9a-f-]{36})\.guard")


class GuardOrder:
    def __init__(self, folder: Path, server_id: str, restore_id: str) -> None:
        self.server_id, self.restore_id = server_id, restore_id
        self.path = folder / f"{uuid.UUID(server_id)}.{uuid.UUID(restore_id)}.guard"

    @classmethod
    def all_in(cls, folder: Path) -> list[Self]:
        found = filter(None, map(_NAME.fullmatch, os.listdir(folder)))
        return [cls(folder, *name.groups()) for name in found]

    def write(self, word: Word) -> None:
        files.write(self.path, word, handover.FILE_MODE)

    def read(self) -> Word | None:
        word: Word | None = files.read(self.path)
        return word

    def is_obeyed(self) -> bool:
        return signs.is_given(self.path)

    def renew(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.utime(self.path)

    def is_writing(self) -> bool:
        """Not if its job has been gone for long."""
        try:
            age = abs(time.time() - self.path.stat().st_mtime)
        except FileNotFoundError:
            return False
        return age < handover.LIFETIME_SECONDS and self.read() == "writing"

    def withdraw(self) -> None:
        """This leaves the guard as it is."""
        self.path.unlink(missing_ok=True)
