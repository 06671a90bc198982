"""Running reclamations: those that the controller has leased, and those that cannot wait."""

import collections
import json
import subprocess
import time
from collections.abc import Collection, Iterable

from oslo_log import log

from consnap_agent.service import reclaim_job
from consnap_agent.service.children import Setup
from consnap_agent.service.messages import Assignment, Reclaimed, Reclamation, label_of
from consnap_agent.store import reserve

LOG = log.getLogger(__name__)

# The agent thins by itself once a store has been left alone for this long.
NEGLECT_SECONDS = 1800
_RESPITE_SECONDS = 5
# A store that waits for room is looked at this often, for a point may have been unpinned.
_WAITING_SECONDS = 15
# Reclamation begins at this share of a room, so that points need not wait for it.
_ROOM_SHARE = 0.9
_OWN = ""


def _cap(assignment: Assignment) -> int:
    """A room that is smaller than the cap stops new points, and costs no more of the old ones."""
    cap, room = assignment["policy"]["max_size"], assignment.get("room")
    return cap if room is None else min(cap, int(_ROOM_SHARE * max(room, cap)))


class Reclamations:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._leased: collections.deque[Reclamation] = collections.deque()
        self._running: dict[str, tuple[Reclamation, subprocess.Popen[bytes]]] = {}
        # When each store was last reclaimed, and its size then
        self._last: dict[str, tuple[float, int]] = {}
        self._started_at = time.monotonic()
        # Replaced whole: the stores that the cap had cut short at their last reclamation
        self.cut: frozenset[str] = frozenset()
        self.finished: collections.deque[Reclaimed] = collections.deque(maxlen=1000)

    def leases(self) -> list[str]:
        jobs = [*self._leased.copy(), *(job for job, _ in self._running.copy().values())]
        return [job["token"] for job in jobs if job["token"] != _OWN]

    def add(self, jobs: Iterable[Reclamation]) -> None:
        """Safe from another thread."""
        self._leased.extend(jobs)

    def _start(self, job: Reclamation, rate: int) -> None:
        arguments = {"job": job, "rate": rate}
        process = self._setup.start(reclaim_job.__name__, arguments, stdout=subprocess.PIPE)
        self._running[job["store"]] = job, process

    def _collect(self, job: Reclamation, process: subprocess.Popen[bytes]) -> None:
        name, output = job["store"], process.communicate()[0]
        failure = f"its process ended with status {process.returncode}"
        result = Reclaimed(
            store=name, token=job["token"], deleted=False, extent=None, error=failure
        )
        if not process.returncode:
            result = json.loads(output)
        if result["error"]:
            LOG.warning("Reclaiming %s failed: %s", name, result["error"])
        self._last[name] = time.monotonic(), result["extent"]["size"] if result["extent"] else 0
        self.cut = self.cut | {name} if result.get("cut") else self.cut - {name}
        if result["deleted"]:
            del self._last[name]
        if job["token"] != _OWN:
            self.finished.append(result)
        del self._running[name]

    def attend(self, rate: int) -> None:
        """`rate` is for all of them together."""
        for job, process in list(self._running.values()):
            if process.poll() is not None:
                self._collect(job, process)
        for _ in range(len(self._leased)):
            job = self._leased.popleft()
            if job["store"] in self._running:
                self._leased.append(job)
            else:
                self._start(job, -(-rate // (len(self._running) + len(self._leased) + 1)))

    def guard(
        self, assignments: Iterable[Assignment], rate: int, waiting: Collection[str] = ()
    ) -> None:
        """Thin the store that needs it most, if any does. Its policy is all that is applied.

        `waiting` are the stores whose next point has no room.
        """
        if any(job["token"] == _OWN for job, _ in self._running.values()):
            return
        pool, now, needy = self._setup.pool, time.monotonic(), []
        capacity, free = pool.space()
        for assignment in assignments:
            name, cap = assignment["store"], _cap(assignment)
            last_at, last_size = self._last.get(name, (self._started_at, 0))
            if name in self._running or now - last_at < _RESPITE_SECONDS:
                continue
            size = pool.store(name).size()
            pressed = (
                size > cap or free < capacity * reserve.LOW_SPACE or now - last_at > NEGLECT_SECONDS
            )
            is_stuck = name in waiting and now - last_at > _WAITING_SECONDS
            is_needy = is_stuck or ((pressed or name in waiting) and size > last_size)
            # A host that has lost the store without hearing of it may have an outdated policy.
            if size and is_needy and pool.label(name) == label_of(assignment):
                needy.append((size - last_size, name, assignment))
        if needy:
            _, name, chosen = max(needy, key=lambda each: each[0])
            job = Reclamation(
                store=name,
                token=_OWN,
                retention=chosen["policy"]["retention"],
                max_size=_cap(chosen),
                age=None,
                delete=False,
            )
            self._start(job, rate)

    def end(self) -> None:
        """A reclamation may be cut short anywhere."""
        for _, process in self._running.values():
            with process:
                process.kill()
