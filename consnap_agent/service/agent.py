"""The agent's own loops: one keeps its children running, one reports, and one fetches keys."""

import contextlib
import time
from importlib import metadata
from pathlib import Path

from oslo_log import log

from consnap_agent.errors import Cause, ConSnapError, MonitorError, NoKey
from consnap_agent.service import allowance, hardware, health, refusals, rpc
from consnap_agent.service.assignments import Assignments
from consnap_agent.service.children import Setup
from consnap_agent.service.copying.browsing import OpenCopies
from consnap_agent.service.copying.jobs import CopyJobs
from consnap_agent.service.daemon import Loop
from consnap_agent.service.domains import Domains
from consnap_agent.service.handover import Handover
from consnap_agent.service.keeping import fetcher
from consnap_agent.service.keeping.fetcher import KeyFetcher
from consnap_agent.service.messages import (
    Abilities,
    Assignment,
    Extent,
    Report,
    Summary,
    fingerprint_of,
)
from consnap_agent.service.nova_driver import presence
from consnap_agent.service.reclamations import Reclamations
from consnap_agent.service.restores import Restores
from consnap_agent.service.transfer import point_files
from consnap_agent.service.transfer.lenders import Lenders
from consnap_agent.service.worker import Pace
from consnap_agent.service.workers import Wanted, Workers
from consnap_agent.units import SECOND

LOG = log.getLogger(__name__)

_TICK_SECONDS = 0.5
_GUARD_SECONDS = 2
# How long a controller's question waits for a key
KEY_SECONDS = 6
_RECLAMATION = "reclamation"


class Agent:
    def __init__(
        self,
        setup: Setup,
        controller: rpc.Client,
        io_limit: int,
        report_seconds: int,
        for_keys: rpc.Client | None = None,
    ) -> None:
        self.setup = setup
        self.assignments = Assignments(Path(setup.state_dir, "assignments.json"))
        self.reclamations = Reclamations(setup)
        self.restores = Restores(setup)
        self.lenders = Lenders(setup)
        self.workers = Workers(setup)
        self.copy_jobs = CopyJobs(setup)
        self.open_copies = OpenCopies(setup.pool.waiting_for_keys(KEY_SECONDS))
        self._keys = None
        if for_keys and setup.key_dir:
            self._keys = KeyFetcher(Path(setup.key_dir), for_keys, self._assigned_keys)
        attend = self._keys.attend if self._keys else lambda: None
        self.fetching_keys = Loop("Fetching keys", attend, fetcher.TICK_SECONDS)
        self.supervising = Loop("Supervising", self._supervise, _TICK_SECONDS)
        # A thread of its own, for a broker that is away holds it up.
        self.reporting = Loop("Reporting", self._report_if_due, 2 * _TICK_SECONDS)

        self._controller, self._io_limit = controller, io_limit
        self._report_seconds = report_seconds
        self._pool_id = setup.pool.identify(Path(setup.state_dir, "pool.json"))
        self._engine = setup.settings().engine
        self._version = metadata.version("consnap")
        self._domains = Domains()
        self._domain_ids: dict[str, int | None] = {}
        self._has_looked = False
        self._libvirt_failure = ""
        self._claimed: dict[str, tuple[Assignment, bool]] = {}
        self._extents: dict[str, Extent] = {}
        self._guard_at = self._report_at = 0.0
        self._reported: object = None

    def _assigned_keys(self) -> set[str]:
        return set(map(fingerprint_of, self.assignments.by_store.values()))

    def _owned(self) -> list[Assignment]:
        """Bring the stores' labels up to date, and leave out those that are lost to this host."""
        claimed = {}
        for store, assignment in self.assignments.by_store.items():
            known = self._claimed.get(store)
            if not known or known[0] != assignment:
                # It is tried again at the next tick, and a worker that starts reports the cause.
                with contextlib.suppress(ConSnapError, OSError):
                    known = assignment, self.setup.pool.claim(assignment)
            if known:
                claimed[store] = known
        self._claimed = claimed
        lost = {store for store, (_, is_ours) in claimed.items() if not is_ours}
        return [each for store, each in self.assignments.by_store.items() if store not in lost]

    def _may_start(self, wanted: Wanted) -> bool:
        """A cold restore needs the store for itself."""
        return not Handover(Path(self.setup.handover_dir), wanted.assignment["server_id"]).is_live()

    def _supervise(self) -> None:
        try:
            self._domain_ids, self._libvirt_failure = self._domains.ids(), ""
        except MonitorError as error:
            if str(error) != self._libvirt_failure:
                LOG.warning("%s", str(error))
            self._libvirt_failure = str(error)
        self._has_looked = True

        owned = self._owned()
        running = {
            each["store"]: (each, domain_id)
            for each in owned
            if not each["suspended"] and (domain_id := self._domain_ids.get(each["server_id"]))
        }
        limits = {store: each["policy"]["io_limit"] for store, (each, _) in running.items()}
        # Reclamation's share is always set aside, so that its coming and going moves no other.
        shares = allowance.share(self._io_limit, limits | {_RECLAMATION: None})
        wanted = {
            store: Wanted(
                each,
                id,
                Pace(
                    interval=each["policy"]["interval"],
                    io_limit=shares[store],
                    room=each.get("room"),
                ),
            )
            for store, (each, id) in running.items()
        }
        self.workers.end_all_but({each["store"] for each in owned})
        self.workers.supervise(wanted, self._may_start)
        self.restores.attend()
        self.lenders.attend()
        self.copy_jobs.attend()
        self.open_copies.forget_the_old()
        self.reclamations.attend(shares[_RECLAMATION])
        if time.monotonic() >= self._guard_at:
            self._guard_at = time.monotonic() + _GUARD_SECONDS
            workers = self.workers.by_store.items()
            waiting = [store for store, w in workers if w.progress and w.progress.wanted_room]
            self.reclamations.guard(owned, shares[_RECLAMATION], waiting)

    def _condition(self, assignment: Assignment) -> health.Condition:
        if self._libvirt_failure:
            return health.Condition("blocked", Cause.QEMU_UNREACHABLE, self._libvirt_failure)
        is_running = bool(self._domain_ids.get(assignment["server_id"]))
        return health.assess(assignment, is_running, self.workers.by_store.get(assignment["store"]))

    def _summary(self, assignment: Assignment, no_cold_restore: str) -> Summary:
        pool = self.setup.pool.waiting_for_keys(0)
        store, policy = assignment["store"], assignment["policy"]
        condition, key = self._condition(assignment), None
        try:
            key = pool.key_of(store)
            extent = pool.extent(store)
            cut = pool.cut(store, policy["retention"], policy["max_size"])
            self._extents[store] = extent
        except (ConSnapError, OSError) as error:
            # A store that cannot be read still takes its part of the quota.
            nothing = Extent(size=0, oldest_at=None, newest_at=None, newest_id=None)
            if isinstance(error, NoKey):
                nothing["size"] = pool.store(store).size()
            extent, cut = self._extents.get(store, nothing), None
            cause = Cause.STORE_FAILED if isinstance(error, OSError) else error.cause
            condition = health.Condition("blocked", cause, str(error))
        worker = self.workers.by_store.get(store)
        progress = worker.progress if worker else None
        return Summary(
            **extent,
            store=store,
            state=condition.state,
            reason=refusals.for_tenant(condition.as_error, pool.root),
            cause=str(condition.cause or ""),
            engine=(progress and progress.engine) or None,
            achieved_interval=(progress and progress.achieved_interval) or None,
            pause=(progress and progress.pause) or None,
            room=assignment.get("room"),
            wanted_room=progress.wanted_room if progress else 0,
            cut=cut,
            no_cold_restore=no_cold_restore,
            key=key,
        )

    def _is_doubtful(self, assignment: Assignment) -> bool:
        """Whether the server has gone, or has a port or volume that the controller must see."""
        try:
            definition = self._domains.definition(assignment["server_id"])
        except MonitorError:
            return False
        if not definition:
            return True
        made_of, details = hardware.describe(definition), assignment["details"]
        if hardware.shareable_volumes(definition) != set(details.get("unshared", ())):
            return True
        known = {*details["networks"], *details.get("volumes", ())}
        return not known >= {*made_of["macs"], *hardware.volume_ids(made_of)}

    def _report_if_due(self) -> None:
        if not self._has_looked:
            return
        while self.reclamations.finished:
            self._controller.cast("reports.reclaimed", {"result": self.reclamations.finished[0]})
            self.reclamations.finished.popleft()
        while self.copy_jobs.finished:
            self._controller.cast("reports.copied", {"result": self.copy_jobs.finished[0]})
            self.copy_jobs.finished.popleft()

        assignments, domain_ids = list(self.assignments.by_store.values()), self._domain_ids
        fault = presence.fault(self.setup.handover_dir)
        states = [(each["store"], *self._condition(each)[:2]) for each in assignments]
        news = domain_ids, states, self.reclamations.cut, fault
        if news == self._reported and time.monotonic() < self._report_at:
            return
        assigned = {each["server_id"] for each in assignments}
        stores = {each["store"] for each in assignments}
        self._extents = {s: extent for s, extent in self._extents.items() if s in stores}
        capacity, free = self.setup.pool.space()
        report = Report(
            host=self.setup.host,
            version=self._version,
            pool_id=self._pool_id,
            capacity=capacity,
            free=free,
            abilities=Abilities(
                engine=self._engine,
                libvirt=not self._libvirt_failure,
                userfaultfd=self.setup.userfaultfd is not None,
                driver=not fault,
                transfer=bool(self.setup.transfer_port),
                files=point_files.is_possible(),
                encryption=bool(self._keys and self._keys.is_possible()),
                copies=True,
            ),
            period=self._report_seconds * SECOND,
            digest=self.assignments.digest(),
            summaries=[self._summary(each, fault) for each in assignments],
            doubtful=[each["server_id"] for each in assignments if self._is_doubtful(each)],
            strangers=[uuid for uuid, id in domain_ids.items() if id and uuid not in assigned],
            leases=self.reclamations.leases() + self.copy_jobs.leases(),
        )
        self._controller.cast("reports.host", {"report": report, "sent_at": time.time_ns()})
        self._reported, self._report_at = news, time.monotonic() + self._report_seconds

    def end(self) -> None:
        self.reclamations.end()
        self.copy_jobs.end()
        self.workers.end()
