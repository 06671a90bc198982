"""Keeping a job running for each restore that is under way."""

import collections
import contextlib
import shutil
import subprocess
import threading
from pathlib import Path

from oslo_log import log

from consnap_agent.service import restore_job
from consnap_agent.service.children import Setup
from consnap_agent.service.handover import Handover
from consnap_agent.service.messages import RestoreOrder, RestoreState, Ticket
from consnap_agent.service.nova_driver.guard_orders import GuardOrder
from consnap_agent.service.restore_record import FINAL, Contents, RestoreRecord

LOG = log.getLogger(__name__)

_MAX_STARTS = 5
# A record is what keeps an order that comes again from being carried out again.
_KEPT_SECONDS = 30 * 86400


class Restores:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._lock = threading.Lock()
        self._jobs: dict[str, subprocess.Popen[bytes]] = {}
        self._starts: collections.Counter[str] = collections.Counter()
        self._open: set[str] = set()
        for folder in RestoreRecord.parent(setup.state_dir).glob("*-*"):
            if self._record(folder.name).seconds_since_renewal() > _KEPT_SECONDS:
                shutil.rmtree(folder)
            else:
                self._open.add(folder.name)

    def _record(self, restore_id: str) -> RestoreRecord:
        return RestoreRecord(self._setup.state_dir, restore_id)

    def advance(self, order: RestoreOrder, ticket: Ticket | None = None) -> RestoreState:
        """Begin the restore unless it is known, and return how it stands."""
        with self._lock:
            record = self._record(order["id"])
            if not (contents := record.read()):
                state = RestoreState(phase="queued", method=None, undo_point=None, reason="")
                state["disks"] = "unchanged"
                record.write(contents := Contents(order=order, state=state, after=None))
            if ticket:
                record.keep_ticket(ticket)
            record.renew()
            self._open.add(order["id"])
            self._tend(order["id"])
            return contents["state"]

    def cancel(self, restore_id: str) -> None:
        """A load that is under way is finished."""
        with self._lock:
            self._record(restore_id).cancel()
            self._open.add(restore_id)

    def attend(self) -> None:
        with self._lock:
            for restore_id in list(self._open):
                self._tend(restore_id)

    def _tend(self, restore_id: str) -> None:
        record, job = self._record(restore_id), self._jobs.get(restore_id)
        if (job and job.poll() is None) or record.is_running():
            return
        self._jobs.pop(restore_id, None)
        contents = record.read()
        if not contents or not _needs_a_job(record, contents):
            # A handover folder that is missing shows in the status, and may come back.
            with contextlib.suppress(OSError):
                if not contents or self._tidy_up(record, contents):
                    self._open.discard(restore_id)
                    del self._starts[restore_id]
        elif self._starts[restore_id] >= _MAX_STARTS:
            contents["state"]["phase"] = "failed"
            contents["state"]["reason"] = "its process on the compute node keeps ending; try again"
            record.write(contents)
        elif not self._is_busy(contents["order"]["server_id"]):
            self._starts[restore_id] += 1
            job = self._jobs[restore_id] = self._setup.start(restore_job.__name__, restore_id)
            LOG.info("Started job %d for restore %s", job.pid, restore_id)

    def _is_busy(self, server_id: str) -> bool:
        """A job that the controller has given up may still be loading."""
        for restore_id in self._open:
            record, job = self._record(restore_id), self._jobs.get(restore_id)
            is_running = (job and job.poll() is None) or record.is_running()
            if is_running and (other := record.read()) and other["order"]["server_id"] == server_id:
                return True
        return False

    def _tidy_up(self, record: RestoreRecord, contents: Contents) -> bool:
        """Return False while the driver has yet to lift the guard."""
        order, word = contents["order"], contents.get("guard")
        folder = Path(self._setup.handover_dir)
        guard = GuardOrder(folder, order["server_id"], order["id"])
        files = Handover(folder, order["server_id"])
        offer, is_over = files.read(), contents["state"]["phase"] in FINAL
        if is_over and offer and offer.restore_id == order["id"]:
            files.withdraw()
        if order.get("is_remote") and (is_over or not contents["state"]["method"]):
            self._setup.pool.drop_scratch(order["id"])
        if word and word != "writing":
            # The folder does not outlast the host.
            if guard.read() != word:
                guard.write(word)
            if not guard.is_obeyed():
                return False
        guard.withdraw()
        if word and is_over:
            contents["guard"] = None
            record.write(contents)
        return True


def _needs_a_job(record: RestoreRecord, contents: Contents) -> bool:
    """One that nobody wants any more must still find out what it has left on the disks."""
    if contents["state"]["phase"] in FINAL:
        return False
    return record.is_wanted() or record.is_cancelled() or contents.get("guard") == "writing"
