"""A restore's files in the agent's state folder, which outlast the agent and the job."""

import contextlib
import time
import uuid
from pathlib import Path
from typing import NotRequired, TypedDict

from consnap_agent.service import files
from consnap_agent.service.messages import RestoreOrder, RestoreState, Ticket
from consnap_agent.service.nova_driver.guard_orders import Word
from consnap_agent.store.file_backend import FileBackend

# Unless a controller has asked for it this lately, nobody may expect the restore any more.
LEASE_SECONDS = 120
FINAL = ("done", "failed")


class Contents(TypedDict):
    order: RestoreOrder
    state: RestoreState
    # The store's newest point before anything was done
    after: int | None
    # The last order about the guard, until the driver is known to have obeyed it
    guard: NotRequired[Word | None]
    # The disks may be mixed, whatever the store says
    is_suspect: NotRequired[bool]
    # They were so before this restore, whose safety point thus undoes nothing
    was_mixed: NotRequired[bool]
    # The name of an instant restore's fill, and whether one has ended short of its point
    fill: NotRequired[int]
    is_half_loaded: NotRequired[bool]


class RestoreRecord:
    def __init__(self, state_dir: str, restore_id: str) -> None:
        self.folder = self.parent(state_dir) / str(uuid.UUID(restore_id))
        self._backend = FileBackend(str(self.folder))

    @staticmethod
    def parent(state_dir: str) -> Path:
        return Path(state_dir, "restores")

    def read(self) -> Contents | None:
        contents: Contents | None = files.read(self.folder / "record.json")
        return contents

    def write(self, contents: Contents) -> None:
        self._backend.prepare()
        files.write(self.folder / "record.json", contents)

    def ticket(self) -> Ticket | None:
        found: Ticket | None = files.read(self.folder / "ticket.json")
        return found

    def keep_ticket(self, ticket: Ticket) -> None:
        """In a file of its own, for the job writes the record meanwhile."""
        if ticket != self.ticket():
            files.write(self.folder / "ticket.json", ticket)

    def renew(self) -> None:
        (self.folder / "lease").touch()

    def seconds_since_renewal(self) -> float:
        lease = self.folder / "lease"
        return abs(time.time() - (lease if lease.exists() else self.folder).stat().st_mtime)

    def cancel(self) -> None:
        self._backend.prepare()
        (self.folder / "cancelled").touch()

    def is_wanted(self) -> bool:
        return self.seconds_since_renewal() < LEASE_SECONDS and not self.is_cancelled()

    def is_cancelled(self) -> bool:
        return self._backend.exists("cancelled")

    def running(self) -> contextlib.AbstractContextManager[None]:
        """Held by the job. Raises BlockingIOError if there is one already."""
        return self._backend.lock("job.lock")

    def is_running(self) -> bool:
        return self._backend.is_locked("job.lock")
