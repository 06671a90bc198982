"""Keeping pins and restores, which hold points against the cap, from evading the quota."""

from consnap_agent.errors import Cause
from consnap_agent.service.refusals import Conflict, OverQuota
from nova_consnap.controller import views
from nova_consnap.controller.histories import History
from nova_consnap.db.tables import policies

# Enough for a cold restore and its undo, each of which pins two points
MAX_UNDO_POINTS = 4
_ALL_PINS = {"after": 0, "limit": 10_000, "since": None, "until": None, "only_pinned": True}


def _is_over_quota(history: History) -> bool:
    room = history.protection.room
    return room is not None and bool(history.stores) and history.stores[-1].size > room


def check_point(history: History) -> None:
    current = history.stores[-1]
    if views.lacks_room(history.protection, current):
        raise OverQuota(current.reason, cause=Cause.STORAGE_QUOTA)


def check_pin(history: History) -> None:
    with history.cloud.db.transaction() as db:
        policy = db.execute(policies.select().filter_by(id=history.protection.policy_id)).one()
    # A store that is being written passes its cap between two reclamations.
    settled = (s.size if s.closed_at else s.reclaimed_size for s in history.stores)
    if sum(settled) > policy.max_size:
        raise Conflict(
            "the history is over its size cap; raise the cap, or unpin points if it has any",
            cause=Cause.CAP_TOO_SMALL,
        )
    if _is_over_quota(history):
        raise OverQuota(
            "the history is over its part of the project's quota; unpin points if it has any, "
            "or ask the operator for a larger quota",
            cause=Cause.STORAGE_QUOTA,
        )


def check_restore(history: History) -> None:
    """A restore in place stores its safety point whatever the quota, but not without end."""
    if not _is_over_quota(history):
        return
    pinned = history.ask(history.stores[-1], "page", **_ALL_PINS) or ()
    if (count := sum(bool(point.get("lapses")) for point in pinned)) >= MAX_UNDO_POINTS:
        raise OverQuota(
            f"the history is over its part of the project's quota, and keeps {count} points to "
            f"undo earlier restores; unpin all but {MAX_UNDO_POINTS - 1} of those, or restore as "
            "a new server",
            cause=Cause.STORAGE_QUOTA,
        )
