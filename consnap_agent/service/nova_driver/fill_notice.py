"""How a restore tells the driver that a guest may run although its disks are not yet whole.

While the notice stands, the guard stays up, and that the guest runs shows nothing about its disks.
"""

import uuid
from pathlib import Path

from consnap_agent.service import files, handover
from consnap_agent.service.nova_driver import signs

# A driver that heeds notices gives its sign on this file too.
SIGN = "driver-heeds-fills"


def is_heeded(folder: Path) -> bool:
    return signs.is_given(folder / SIGN)


class FillNotice:
    def __init__(self, folder: Path, server_id: str) -> None:
        self._path = folder / f"{uuid.UUID(server_id)}.filling"

    def give(self, domain_id: int | None) -> None:
        files.write(self._path, domain_id, handover.FILE_MODE)

    def stands_for(self, domain_id: int) -> bool:
        return bool(files.read(self._path) == domain_id)

    def withdraw(self) -> None:
        self._path.unlink(missing_ok=True)
