"""Keeping a job running for each restore that is under way."""

import collections
import shutil
import subprocess
import threading

from oslo_log import log

from consnap_agent.service import restore_job
from consnap_agent.service.children import Setup
from consnap_agent.service.messages import RestoreOrder, RestoreState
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

    def advance(self, order: RestoreOrder) -> RestoreState:
        """Begin the restore unless it is known, and return how it stands."""
        with self._lock:
            record = self._record(order["id"])
            if not (contents := record.read()):
                state = RestoreState(phase="queued", method=None, undo_point=None, reason="")
                record.write(contents := Contents(order=order, state=state, after=None))
            record.renew()
            self._open.add(order["id"])
            self._tend(order["id"])
            return contents["state"]

    def cancel(self, restore_id: str) -> None:
        """It has no effect once the guest has been touched."""
        self._record(restore_id).cancel()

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
        if not contents or contents["state"]["phase"] in FINAL or not record.is_wanted():
            self._open.discard(restore_id)
            del self._starts[restore_id]
        elif self._starts[restore_id] >= _MAX_STARTS:
            contents["state"]["phase"] = "failed"
            contents["state"]["reason"] = "its process on the compute node keeps ending"
            record.write(contents)
        else:
            self._starts[restore_id] += 1
            job = self._jobs[restore_id] = self._setup.start(restore_job.__name__, restore_id)
            LOG.info("Started job %d for restore %s", job.pid, restore_id)
