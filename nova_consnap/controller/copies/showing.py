"""Targets and copies, as the API shows them."""

import collections
from collections.abc import Collection, Iterator, Sequence

import sqlalchemy as sa
from oslo_context.context import RequestContext

from consnap_agent import times, units
from consnap_agent.errors import Cause
from consnap_agent.service import rpc
from consnap_agent.service.refusals import Invalid
from consnap_agent.units import MILLISECOND
from nova_consnap.controller import point_ids
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db.tables import copies, policies, protections


def by_protection(db: sa.Connection, ids: Collection[str] | None = None) -> dict[str, list[Row]]:
    query = copies.select().order_by(copies.c.number, copies.c.newest_at)
    found = collections.defaultdict(list)
    for copy in db.execute(query if ids is None else query.where(copies.c.protection_id.in_(ids))):
        found[copy.protection_id].append(copy)
    return found


def _current(row: Row, copied: Sequence[Row]) -> list[Row]:
    return [copy for copy in copied if copy.target == row.copy_target]


def lag(row: Row, stores: Sequence[Row], copied: Sequence[Row]) -> int | None:
    """How much of the history would be lost with its stores. None if the policy asks no copy."""
    if not row.copy_target:
        return None
    filled = [store for store in stores if store.newest_id]
    newest_at = max((copy.newest_at or 0 for copy in _current(row, copied)), default=0)
    return int(max(filled[-1].newest_at - (newest_at or filled[0].oldest_at), 0)) if filled else 0


def warnings(row: Row, stores: Sequence[Row], copied: Sequence[Row]) -> Iterator[tuple[Cause, str]]:
    if row.held_server_id is None:
        return
    if row.key_fingerprint and not all(copy.is_encrypted for copy in copied):
        yield Cause.NOT_ENCRYPTED, "its copy from before it was encrypted is still clear"
    if not (current := _current(row, copied)):
        return
    behind = units.format_span(lag(row, stores, copied) or 0)
    if any(copy.error for copy in current):
        cause, how = Cause.COPY_FAILED, f"has failed, and is {behind} behind"
    elif any(copy.is_behind for copy in current):
        cause, how = Cause.COPY_BEHIND, f"is {behind} behind"
    else:
        return
    yield cause, f"the copy to {row.copy_target!r} {how}; if this lasts, ask the operator"


def has_warnings() -> sa.ColumnElement[bool]:
    """For a query of protections and their policies."""
    ails = (copies.c.target == policies.c.copy_target) & (
        (copies.c.error != "") | copies.c.is_behind
    )
    is_clear = protections.c.key_fingerprint.is_not(None) & ~copies.c.is_encrypted
    return sa.exists().where(copies.c.protection_id == protections.c.id, ails | is_clear)


def summary(
    row: Row, stores: Sequence[Row], copied: Sequence[Row], is_admin: bool
) -> Document | None:
    """Of the policy's target, or else of the one that it had last."""
    filled = [copy for copy in copied if copy.newest_id]
    if not (
        target := row.copy_target or (filled and max(filled, key=lambda c: c.newest_at).target)
    ):
        return None
    own = [copy for copy in copied if copy.target == target]
    filled = [copy for copy in own if copy.newest_id]
    newest, behind = filled[-1] if filled else None, lag(row, stores, copied)
    locked_until = newest.locked_until if newest else 0
    return {
        "target": target,
        "oldest_at": times.format_time(min(copy.oldest_at for copy in filled)) if filled else None,
        "newest_at": newest and times.format_time(newest.newest_at),
        "newest_point_id": newest and point_ids.join(newest.number, newest.newest_id),
        "lag_ms": None if behind is None else round(behind / MILLISECOND, 3),
        "size": sum(copy.size for copy in own),
        "locked_until": times.format_time(locked_until) if locked_until else None,
        "error": next((copy.error for copy in own if copy.error), "") if is_admin else None,
    }


def check_target(cloud: Cloud, name: str | None) -> None:
    if name is not None and name not in cloud.targets:
        known = (
            f"choose from {', '.join(cloud.targets)}" if cloud.targets else "this cloud has none"
        )
        raise Invalid(f"copy_target: there is no target {name!r}; {known}")


@rpc.endpoint("targets")
class Targets:
    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def index(self, context: RequestContext, marker: str, limit: int) -> list[Document]:
        return [
            {
                "name": name,
                "description": target.description,
                "retention": str(target.retention),
                "lock_ms": target.lock / MILLISECOND or None,
                "url": str(target.address) if context.is_admin else None,
            }
            for name, target in self._cloud.targets.items()
            if name > marker
        ][:limit]
