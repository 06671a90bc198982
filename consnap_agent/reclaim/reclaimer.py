"""One reclamation of a store, beside its writer and its readers."""

import contextlib
import dataclasses
import errno
import time

from consnap_agent.errors import Cause, StoreError
from consnap_agent.flush import FlushController
from consnap_agent.reclaim import cuts
from consnap_agent.reclaim.compaction import Compaction
from consnap_agent.reclaim.merge import Merger
from consnap_agent.reclaim.plan import Plan, make_plan
from consnap_agent.reclaim.retention import Retention
from consnap_agent.reclaim.thinning import Thinning
from consnap_agent.reclaim.workspace import Outdated, Pace, Workspace
from consnap_agent.store import names, pages, pins, reserve
from consnap_agent.store.store import Store
from consnap_agent.units import SECOND

# Dead data may amount to this share of the live before any is copied. Less would cost writes.
SLACK = 1 / 6
_SLACKS_AT_CAP = (SLACK, SLACK, 0.05, 0.02)
_WAIT_SECONDS = 0.05


@dataclasses.dataclass
class Outcome:
    dropped: int = 0
    # Of those, the points that only the cap made go
    shed: int = 0
    kept: int = 0
    freed_bytes: int = 0
    size: int = 0
    over_cap: bool = False
    # How the cap cuts the retention short, if it does, now or from before
    shortfall: str = ""

    def cap_news(self) -> str:
        if self.over_cap:
            return (
                "the store is over its cap, and its pinned points and the newest are never "
                "dropped; raise --max-size, or unpin points if it has any"
            )
        if self.shed:
            return "the store has reached its cap, so its oldest points are being dropped early"
        return ""


def paced_by(flush: FlushController) -> Pace:
    def pace(size: int) -> None:
        if not size:
            time.sleep(_WAIT_SECONDS)
        elif flush.add(size, time.monotonic_ns()):
            time.sleep(flush.end_slice() / SECOND)

    return pace


def preview(store: Store, retention: Retention | None, max_size: int | None) -> tuple[Plan, int]:
    """Return what `reclaim` would keep, and about how many bytes it would free."""
    with store.reading() as history:
        plan = make_plan(history, retention)
        sizes = plan.table["stored_bytes"]
        before = int(sizes[plan.listed].sum())
        if plan.dropped.any():
            Merger(history, plan, lambda point_id, entries: (0, 0))
        freed = max(before - int(sizes[plan.keep].sum()), 0)
        if max_size and store.size() - freed > max_size:
            freed += plan.fit(int(max_size * cuts.CAP_SHARE))
        return plan, freed


def _needed_cap(plan: Plan) -> int:
    kept = plan.table[plan.keep]
    # A pinned point costs what the next one has replaced of it.
    pinned_size = int(kept["stored_bytes"][1:][plan.fixed[plan.keep][:-1]].sum())
    return cuts.needed_cap(kept, plan.retention, pinned_size)


class _Reclamation:
    def __init__(self, store: Store, retention: Retention | None, pace: Pace) -> None:
        self.outcome = Outcome()
        self.workspace = Workspace(store, pace)
        self._store = store
        self._retention = retention
        self._pack_size = reserve.file_size(store.backend)
        self._short_of_space = False
        self._needed = 0
        self.nothing_to_shed = False

    def _sealed(self) -> int:
        """A writer never reopens a file, so with none running even the last one is done with."""
        newest = self.workspace.snapshot().catalog.newest()
        return pages.segment_of(newest.end) - self._store.is_being_written() if newest else 0

    def _record_cut(self, plan: Plan, cap: int, needed: int) -> None:
        backend, table = self._store.backend, plan.table
        kept_size = int(table["stored_bytes"][plan.keep].sum())
        is_crowded = self.nothing_to_shed and kept_size > cap * cuts.CAP_SHARE
        if not (plan.shed or is_crowded):
            return
        earlier = cuts.Cut.read(backend)
        # If nothing was there to shed, the newest point is the first that will be.
        last = table[plan.last_shed if plan.shed else plan.keep.nonzero()[0][-1]]
        # A later pass of this reclamation sees fewer points than its first did.
        self._needed = self._needed or needed or (earlier.needed if earlier else 0)
        cuts.Cut(
            cap=cap,
            point=int(last["id"]),
            clock=int(last["clock"]),
            fixed_size=kept_size if is_crowded else 0,
            needed=self._needed and max(self._needed, cuts.round_up(1.25 * cap)),
        ).write(backend)

    def _try(self, cap: int | None, slack: float) -> None:
        workspace = self.workspace
        workspace.sweep()
        sealed = self._sealed()
        history = workspace.snapshot()
        plan = make_plan(history, self._retention)
        if not plan.keep.any():
            return
        if cap:
            needed = _needed_cap(plan)
            plan.fit(int(cap * cuts.CAP_SHARE))

        Thinning(workspace, history, plan, sealed).run(tidy_index=not self._short_of_space)
        self.outcome.dropped += int(plan.dropped.sum())
        self.outcome.shed += plan.shed
        self.outcome.kept = int(plan.keep.sum())
        self.nothing_to_shed = bool((plan.keep == plan.fixed).all())
        if cap:
            self._record_cut(plan, cap, needed)
        del plan
        workspace.sweep()
        Compaction(workspace, sealed, self._pack_size).run(slack)

    def run(self, cap: int | None, slack: float) -> None:
        while True:
            try:
                self._try(cap, 0.02 if self._short_of_space else slack)
                return
            except Outdated:
                continue
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                    raise
                if self._short_of_space:
                    self.workspace.sweep()
                    raise StoreError(
                        f"the store {self._store} is too full to reclaim, even with its reserve; "
                        "free some room on its file system, or keep fewer points",
                        cause=Cause.STORE_FULL,
                    ) from None
                self._short_of_space = True
                reserve.release(self._store.backend)


def reclaim(
    store: Store,
    retention: Retention | None,
    max_size: int | None = None,
    pace: Pace | None = None,
) -> Outcome:
    """Drop what `retention` does not want, then the oldest points if `max_size` needs it."""
    store.check_exists()
    store.is_encrypted()
    with store.backend.lock(names.RECLAIM_LOCK, wait=True):
        store.check_unconverted()
        before = store.size()
        reclamation = _Reclamation(store, retention, pace or paced_by(FlushController()))
        reclamation.run(None, SLACK)
        for slack in _SLACKS_AT_CAP:
            if max_size and store.size() > max_size:
                reclamation.run(max_size, slack)

        # Points may have been unpinned since.
        if (cut := cuts.Cut.read(store.backend)) and cut.fixed_size > store.size():
            dataclasses.replace(cut, fixed_size=0).write(store.backend)

        history = reclamation.workspace.snapshot()
        pins.remove_stale(history)
        if retention and max_size and (found := cuts.Shortfall.find(history, retention, max_size)):
            reclamation.outcome.shortfall = found.explain("--max-size")
        # If there is no room for it yet, the writer waits until there is.
        with contextlib.suppress(OSError):
            reserve.restore(store.backend)

    outcome = reclamation.outcome
    outcome.size = store.size()
    outcome.freed_bytes = max(before - outcome.size, 0)
    outcome.over_cap = bool(max_size and outcome.size > max_size and reclamation.nothing_to_shed)
    return outcome
