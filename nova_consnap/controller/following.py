"""Following servers through Nova.

Nova is asked only when there is a doubt: an agent misses a server, another agent has it, or its
agent has gone silent. So a server that runs where it should costs Nova nothing. That holds for a
server that Nova has called deleted too, so its protection goes on if it turns up again.
"""

import contextlib
import time
from collections.abc import Collection

import sqlalchemy as sa
from oslo_log import log

from consnap_agent.service.refusals import NotFound, Unavailable
from consnap_agent.units import MINUTE, SECOND
from nova_consnap.controller import assignments, sole_writers
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.nova import Server
from nova_consnap.controller.scope import Row
from nova_consnap.db.tables import protections, services, stores

LOG = log.getLogger(__name__)

_SOON = 2 * SECOND
# For a server that no agent can vouch for, whose deletion would go unnoticed
_SELDOM = 5 * MINUTE
_CLAIM = 30 * SECOND
_BATCH = 50
_HELD = protections.c.held_server_id.is_not(None)
_FOLLOWED = _HELD & ~protections.c.server_deleted
_NOT_YET_DUE = sa.select(protections.c.id).where(
    protections.c.held_server_id.in_(sa.bindparam("servers", expanding=True)),
    protections.c.check_at.is_(None) | (protections.c.check_at > sa.bindparam("soon")),
)


def next_check(server: Server) -> int | None:
    return time.time_ns() + _SOON if server.task else None


def doubt(db: sa.Connection, server_ids: Collection[str]) -> None:
    now = time.time_ns()
    # Most strangers are not protected, and updating by their ids would lock gaps for nothing.
    if ids := db.scalars(_NOT_YET_DUE, {"servers": list(server_ids), "soon": now + _CLAIM}).all():
        db.execute(protections.update().where(protections.c.id.in_(ids)).values(check_at=now))


def doubt_the_unwatched(cloud: Cloud) -> None:
    now = time.time_ns()
    watched = sa.exists().where(services.c.host == protections.c.host, services.c.up_until > now)
    query = protections.update().where(_FOLLOWED, protections.c.check_at.is_(None), ~watched)
    cloud.db.write(lambda db: db.execute(query.values(check_at=now + _SELDOM)))


def follow(cloud: Cloud, row: Row) -> Server | None:
    """Bring a protection into line with Nova, and return its server unless that is deleted."""
    wanted: dict[str, object] = {"server_deleted": True, "host": None}
    # A history that was adopted without its server holds its own id, and has no say over that one.
    is_detached = row.held_server_id == row.id
    if server := None if is_detached else cloud.nova.server(row.server_id):
        details = row.details
        # If it has just been deleted, its agent will miss it.
        with contextlib.suppress(NotFound):
            details = cloud.nova.details(server, row.details)
            if unshared := sole_writers.claim(cloud.nova.cinder, server, row.id, row.details):
                details["unshared"] = unshared
        wanted = {"host": server.host, "name": server.name, "details": details}
        wanted["server_deleted"], check_at = False, next_check(server)
    else:
        # A stopped server would be no agent's stranger, so Nova gets one chance to take it back.
        check_at = None if row.server_deleted else time.time_ns() + _CLAIM
    changes = {name: value for name, value in wanted.items() if getattr(row, name) != value}

    def record(db: sa.Connection) -> None:
        same = protections.update().where(protections.c.id == row.id, _HELD)
        values = changes | {"check_at": check_at}
        if changes:
            # Whoever has changed it meanwhile may know better, so the check then comes again.
            same = same.where(protections.c.generation == row.generation)
            values["generation"] = row.generation + 1
        if db.execute(same.values(values)).rowcount and "host" in changes:
            current = stores.update().filter_by(name=row.store)
            db.execute(current.values(state="starting", reason="", engine=None))

    cloud.db.write(record)
    if changes:
        assignments.push(cloud, [row.host, server.host if server else None])
    return server


def follow_the_doubtful(cloud: Cloud) -> None:
    due = protections.select().where(protections.c.check_at <= time.time_ns())
    with cloud.db.transaction() as db:
        rows = db.execute(due.order_by(protections.c.check_at).limit(_BATCH)).all()
    for row in rows:
        claim = protections.update().filter_by(id=row.id, check_at=row.check_at)
        with cloud.db.transaction() as db:
            is_ours = db.execute(claim.values(check_at=time.time_ns() + _CLAIM)).rowcount
        try:
            if is_ours:
                follow(cloud, row)
        except Unavailable as error:
            # Another server may be in a cell that is up.
            LOG.warning("Server %s will be looked up again: %s", row.server_id, error)
