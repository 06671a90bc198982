"""Sharing a project's quota of bytes out among its protections.

A protection's *room* is the most that the store which it writes may take. It goes to the agent with
the assignment, so it holds while no controller does. Each protection is sure of its cap. What the
caps and the histories beyond them leave of the quota is shared by all that take points.
"""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Sequence

import sqlalchemy as sa

from nova_consnap.controller import assignments, quotas, scheduling
from nova_consnap.controller.cloud import Cloud
from nova_consnap.db.tables import policies, protections, stores

REVIEW_SECONDS = 60
# What a waiting point needs is an estimate.
_MARGIN = 1.25
# A smaller change is not worth a message to the agent.
_TOLERANCE = 0.01


@dataclasses.dataclass
class Claim:
    """One protection's part in the quota."""

    id: str
    host: str | None
    room: int | None
    # 0 for one that will take no more points
    cap: int
    # Of the store that is being written, and of those from before a move
    size: int = 0
    earlier_size: int = 0
    # The size that the store needs for a point that is waiting
    wanted: int = 0


def share(quota: int, claims: Sequence[Claim]) -> dict[str, int | None]:
    """Return each protection's room."""
    if quota < 0:
        return {claim.id: None for claim in claims}
    # The caps add up to more than the quota only if the operator has changed one of them.
    caps = max(sum(claim.cap for claim in claims), quota, 1)
    sure = {claim.id: claim.cap * quota // caps for claim in claims}
    parts = {c.id: max(sure[c.id], c.size + c.earlier_size) for c in claims}
    if (spare := quota - sum(parts.values())) < 0:
        return dict(sure)

    active = [claim for claim in claims if claim.cap]
    for claim in sorted(active, key=lambda claim: claim.wanted):
        held = parts[claim.id] - claim.earlier_size
        if claim.wanted and claim.wanted - held <= spare:
            extra = min(max(int(claim.wanted * _MARGIN) - held, 0), spare)
            parts[claim.id] += extra
            spare -= extra
    for claim in active:
        parts[claim.id] += spare // len(active)
    # A move must not stop the points. The earlier stores shrink as the new one grows.
    return {c.id: max(parts[c.id] - c.earlier_size, sure[c.id]) for c in claims}


def _claims(db: sa.Connection, *where: sa.ColumnElement[bool]) -> dict[str, list[Claim]]:
    """By project."""
    query = sa.select(
        *protections.c["id", "project_id", "host", "room", "store", "server_deleted"],
        protections.c.held_server_id,
        policies.c.max_size,
        *stores.c["name", "size", "wanted_room"],
    ).select_from(protections.outerjoin(policies).outerjoin(stores))
    by_project: dict[str, dict[str, Claim]] = collections.defaultdict(dict)
    for row in db.execute(query.where(*where)):
        cap = row.max_size if row.held_server_id and not row.server_deleted else 0
        claim = by_project[row.project_id].setdefault(
            row.id, Claim(row.id, row.host, row.room, cap)
        )
        if row.name == row.store:
            claim.size, claim.wanted = row.size, row.wanted_room or 0
        else:
            claim.earlier_size += row.size or 0
    return {project_id: list(claims.values()) for project_id, claims in by_project.items()}


def _changes(quota: int, claims: Sequence[Claim]) -> list[tuple[Claim, int | None]]:
    def differs(claim: Claim, new: int | None) -> bool:
        if claim.room is None or new is None or claim.wanted:
            return claim.room != new
        return abs(new - claim.room) > _TOLERANCE * new

    rooms = share(quota, claims)
    return [(claim, rooms[claim.id]) for claim in claims if differs(claim, rooms[claim.id])]


def settle(cloud: Cloud, db: sa.Connection, project_id: str) -> list[str | None]:
    """Bring a project's rooms up to date, and return the hosts that have to be told."""
    quotas.lock(db, project_id)
    claims = _claims(db, protections.c.project_id == project_id).get(project_id, [])
    changes = _changes(quotas.limits(cloud, db, project_id)["bytes"], claims)
    for claim, room in changes:
        db.execute(protections.update().filter_by(id=claim.id).values(room=room))
    return [claim.host for claim, _ in changes]


def refresh(cloud: Cloud, project_ids: Iterable[str]) -> None:
    for project_id in project_ids:
        hosts = cloud.db.write(functools.partial(settle, cloud, project_id=project_id))
        assignments.push(cloud, hosts)


def review(cloud: Cloud) -> None:
    """For what no request or report brings about, such as another default for the quota."""
    with cloud.db.transaction() as db:
        found, own = _claims(db), quotas.own_bytes(db)
    default = cloud.conf.quota.bytes
    refresh(cloud, [p for p, claims in found.items() if _changes(own.get(p, default), claims)])

    claims = (claim for claims in found.values() for claim in claims)
    if moved := [c.id for c in claims if c.earlier_size and c.size + c.earlier_size > c.cap > 0]:
        earlier = stores.c.protection_id.in_(moved), stores.c.closed_at.is_not(None)
        cloud.db.write(lambda db: db.execute(scheduling.mark_changed(*earlier)))
