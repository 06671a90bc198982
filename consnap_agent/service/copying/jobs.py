"""Running the copies that the controller has leased."""

import collections
import json
import subprocess
from collections.abc import Iterable

from oslo_log import log

from consnap_agent.service.children import Setup
from consnap_agent.service.copying import job as copy_job
from consnap_agent.service.messages import Copied, CopyJob

LOG = log.getLogger(__name__)


class CopyJobs:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._leased: collections.deque[CopyJob] = collections.deque()
        self._running: dict[str, tuple[CopyJob, subprocess.Popen[bytes]]] = {}
        self.finished: collections.deque[Copied] = collections.deque(maxlen=1000)

    def leases(self) -> list[str]:
        jobs = [*self._leased.copy(), *(job for job, _ in self._running.copy().values())]
        return [job["token"] for job in jobs]

    def add(self, jobs: Iterable[CopyJob]) -> None:
        """Safe from another thread."""
        self._leased.extend(jobs)

    def _collect(self, job: CopyJob, process: subprocess.Popen[bytes]) -> None:
        output, failure = process.communicate()[0], f"its process ended with {process.returncode}"
        result = Copied(id=job["id"], token=job["token"], deleted=False, error=failure)
        if not process.returncode:
            result = json.loads(output) | {"token": job["token"]}
        if result["error"]:
            LOG.warning("Copying %s failed: %s", job["store"], result["error"])
        self.finished.append(result)
        del self._running[job["id"]]

    def attend(self) -> None:
        for job, process in list(self._running.values()):
            if process.poll() is not None:
                self._collect(job, process)
        while self._leased:
            job = self._leased.popleft()
            # Its lease has run out unheard, and the new one is for the work that is under way.
            if job["id"] in self._running:
                _, process = self._running[job["id"]]
            else:
                process = self._setup.start(copy_job.__name__, job, stdout=subprocess.PIPE)
            self._running[job["id"]] = job, process

    def end(self) -> None:
        """A copy may be cut short anywhere."""
        for _, process in self._running.values():
            with process:
                process.kill()
