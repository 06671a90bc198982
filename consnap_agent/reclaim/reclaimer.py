"""One reclamation of a store, beside its writer and its readers."""

import contextlib
import dataclasses
import errno
import time

from consnap_agent.errors import StoreError
from consnap_agent.flush import FlushController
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
# At the cap, the points are cut back to this share of it.
_CAP_SHARE = 0.78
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

    def cap_news(self) -> str:
        if self.over_cap:
            return (
                "the store is over its cap, and its pinned points and the newest are never "
                "dropped; raise --max-size, or unpin points"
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
            freed += plan.fit(int(max_size * _CAP_SHARE))
        return plan, freed


class _Reclamation:
    def __init__(self, store: Store, retention: Retention | None, pace: Pace) -> None:
        self.outcome = Outcome()
        self.workspace = Workspace(store, pace)
        self._store = store
        self._retention = retention
        self._pack_size = reserve.file_size(store.backend)
        self._short_of_space = False
        self.nothing_to_shed = False

    def _sealed(self) -> int:
        """A writer never reopens a file, so with none running even the last one is done with."""
        newest = self.workspace.snapshot().catalog.newest()
        return pages.segment_of(newest.end) - self._store.is_being_written() if newest else 0

    def _try(self, budget: int | None, slack: float) -> None:
        workspace = self.workspace
        workspace.sweep()
        sealed = self._sealed()
        history = workspace.snapshot()
        plan = make_plan(history, self._retention)
        if budget is not None:
            plan.fit(budget)
        if not plan.keep.any():
            return

        Thinning(workspace, history, plan, sealed).run(tidy_index=not self._short_of_space)
        self.outcome.dropped += int(plan.dropped.sum())
        self.outcome.shed += plan.shed
        self.outcome.kept = int(plan.keep.sum())
        self.nothing_to_shed = bool((plan.keep == plan.fixed).all())
        del plan
        workspace.sweep()
        Compaction(workspace, sealed, self._pack_size).run(slack)

    def run(self, budget: int | None, slack: float) -> None:
        while True:
            try:
                self._try(budget, 0.02 if self._short_of_space else slack)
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
                        "free some room on its file system, or keep fewer points"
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
    with store.backend.lock(names.RECLAIM_LOCK, wait=True):
        before = store.size()
        reclamation = _Reclamation(store, retention, pace or paced_by(FlushController()))
        reclamation.run(None, SLACK)
        for slack in _SLACKS_AT_CAP:
            if max_size and store.size() > max_size:
                reclamation.run(int(max_size * _CAP_SHARE), slack)

        pins.remove_stale(reclamation.workspace.snapshot())
        # If there is no room for it yet, the writer waits until there is.
        with contextlib.suppress(OSError):
            reserve.restore(store.backend)

    outcome = reclamation.outcome
    outcome.size = store.size()
    outcome.freed_bytes = max(before - outcome.size, 0)
    outcome.over_cap = bool(max_size and outcome.size > max_size and reclamation.nothing_to_shed)
    return outcome
