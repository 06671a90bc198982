"""The ways in which a history is shorter or less safe than its policy asks, though points come."""

import functools
import time
from collections.abc import Collection, Iterator, Sequence

import sqlalchemy as sa

from consnap_agent.errors import Cause
from consnap_agent.reclaim import cuts
from consnap_agent.reclaim.retention import Retention
from consnap_agent.units import format_size
from nova_consnap.controller.copies import showing
from nova_consnap.controller.scope import Row
from nova_consnap.db.tables import policies, protections, services, stores

_CAP = "the policy's cap"


@functools.lru_cache(maxsize=1024)
def horizon(retention: str) -> int:
    return Retention.parse(retention).tiers[-1].horizon


def current_store(row: Row, owned: Sequence[Row]) -> Row | None:
    return next((store for store in owned if store.name == row.store), None)


def _span(row: Row, owned: Sequence[Row]) -> int | None:
    if not (filled := [store for store in owned if store.newest_id]):
        return None
    # Beyond the retention there are only pins.
    return int(min(max(filled[-1].newest_at - filled[0].oldest_at, 0), horizon(row.retention)))


def cut(row: Row, owned: Sequence[Row]) -> cuts.Shortfall | None:
    """`row` has its policy's columns too. `owned` are its stores, in order."""
    current, cap, asked = current_store(row, owned), row.max_size, horizon(row.retention)
    if current and current.cut_cap and not cuts.is_raised(cap, current.cut_cap):
        fixed_size, needed = current.cut_fixed_size or 0, current.cut_needed or 0
        return cuts.Shortfall(cap, current.reach or 0, asked, fixed_size, needed)
    if row.cut_cap and row.cut_until > time.time_ns() and not cuts.is_raised(cap, row.cut_cap):
        return cuts.Shortfall(cap, _span(row, owned) or 0, asked, 0, 0)
    # An agent of the first release gives no causes, and tells only what a reclamation has left.
    if current and current.cause is None and current.reclaimed_size > cap:
        return cuts.Shortfall(cap, _span(row, owned) or 0, asked, current.reclaimed_size, 0)
    return None


def reach(row: Row, owned: Sequence[Row]) -> int | None:
    """How far back the history goes without a break, or None if it has no points."""
    return found.reach if (found := cut(row, owned)) else _span(row, owned)


def is_encrypted(row: Row, owned: Sequence[Row]) -> bool:
    return bool(row.key_fingerprint) and all(s.key_fingerprint for s in owned if s.newest_id)


def warnings(
    row: Row, owned: Sequence[Row], unreachable: Collection[str] = (), copied: Sequence[Row] = ()
) -> Iterator[tuple[Cause, str]]:
    """The gravest first. `unreachable` are the pools that have no agent up."""
    if row.held_server_id is None:
        return
    current = current_store(row, owned)
    if current and current.no_cold_restore and row.host:
        yield Cause.NO_COLD_RESTORE, current.no_cold_restore
    if found := cut(row, owned):
        yield Cause.CAP_TOO_SMALL, found.explain(_CAP)
    elif current and not current.newest_id and (current.wanted_room or 0) > row.max_size:
        yield (
            Cause.CAP_TOO_SMALL,
            f"the cap of {format_size(row.max_size)} cuts the retention short: the first point "
            f"takes about {format_size(current.wanted_room)}, so only the newest would be kept; "
            f"raise {_CAP} well above that",
        )
    elif (row.server_size or 0) > row.max_size and _span(row, owned) is None:
        yield (
            Cause.CAP_MAY_BE_TOO_SMALL,
            f"the server's RAM and disks can hold {format_size(row.server_size)}, and the cap is "
            f"{format_size(row.max_size)}: if its data takes more than the cap, only the newest "
            f"point is kept; to be sure of a history, raise {_CAP} well above the size of its data",
        )
    if any(store.closed_at and store.pool_id in unreachable for store in owned):
        yield (
            Cause.POOL_UNREACHABLE,
            "the points from before the server moved are on a host that is down, and cannot be "
            "restored until it is back; ask the operator",
        )
    if row.key_fingerprint and not is_encrypted(row, owned):
        yield (
            Cause.NOT_ENCRYPTED,
            "some of its points are not encrypted yet; if this lasts, ask the operator",
        )
    yield from showing.warnings(row, owned, copied)
    if any(store.reclaim_error for store in owned):
        yield (
            Cause.RECLAMATION_FAILED,
            "old points could not be dropped, so the history may outgrow its cap; if this lasts, "
            "ask the operator",
        )


def _is_unreachable() -> sa.ColumnElement[bool]:
    agents = services.alias()
    live = sa.select(agents.c.pool_id).where(agents.c.up_until >= time.time_ns())
    return stores.c.closed_at.is_not(None) & stores.c.pool_id.not_in(live)


def unreachable_pools(db: sa.Connection, owned: Sequence[Row]) -> set[str]:
    """Of those stores that their servers have left."""
    if not (pools := {store.pool_id for store in owned if store.closed_at}):
        return set()
    live = sa.select(services.c.pool_id).where(services.c.up_until >= time.time_ns())
    return pools - set(db.scalars(live.distinct()))


def has_warnings() -> sa.ColumnElement[bool]:
    """For a query of protections and their policies: those that `warnings` makes limited."""
    cap = policies.c.max_size
    of_current = sa.or_(
        stores.c.no_cold_restore != "",
        cap <= stores.c.cut_cap * cuts.RAISED,
        stores.c.cause.is_(None) & (stores.c.reclaimed_size > cap),
    )
    of_a_store = sa.or_(
        (stores.c.name == protections.c.store) & of_current,
        stores.c.reclaim_error != "",
        _is_unreachable(),
        protections.c.key_fingerprint.is_not(None)
        & stores.c.newest_id.is_not(None)
        & (sa.func.coalesce(stores.c.key_fingerprint, "") == ""),
    )
    still_cut = protections.c.cut_until > time.time_ns()
    return sa.or_(
        sa.exists().where(stores.c.protection_id == protections.c.id, of_a_store),
        showing.has_warnings(),
        still_cut & (cap <= protections.c.cut_cap * cuts.RAISED),
    )
