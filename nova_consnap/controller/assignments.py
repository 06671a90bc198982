"""What each host is to protect, and telling it.

A message may be lost or overtaken. Each report carries a digest of what its agent has, and one
that differs from the database's has the assignments sent again.
"""

import functools
import time
from collections.abc import Iterable, Sequence

import sqlalchemy as sa
from oslo_log import log

from consnap_agent.service import messages
from consnap_agent.service.messages import Assignment, Policy
from consnap_agent.service.refusals import Unavailable
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies.places import NO_POOL
from nova_consnap.controller.keys import keeping
from nova_consnap.controller.scope import Row
from nova_consnap.db.tables import policies, protections, services, stores

LOG = log.getLogger(__name__)

# Beyond this many hosts, one message to all is quicker than one to each.
_FANOUT_FROM = 20


def policy_of(row: Row) -> Policy:
    return Policy(
        id=row.id,
        revision=row.revision,
        name=row.name,
        project_id=row.project_id or None,
        is_public=not row.project_id,
        interval=row.interval,
        retention=row.retention,
        io_limit=row.io_limit,
        max_size=row.max_size,
        copy_target=row.copy_target,
    )


def open_store(db: sa.Connection, protection_id: str, number: int, pool_id: str) -> None:
    name = messages.store_name(protection_id, number)
    values = {"protection_id": protection_id, "number": number, "pool_id": pool_id}
    db.execute(stores.insert().values(name=name, reclaimed_at=time.time_ns(), **values))


def _settle_stores(db: sa.Connection, host: str) -> None:
    """A server that has come from another pool goes on in a new store."""
    misplaced = (
        sa.select(stores.c.name, stores.c.protection_id, stores.c.number, services.c.pool_id)
        .join_from(protections, stores, stores.c.name == protections.c.store)
        .join(services, services.c.host == protections.c.host)
        .where(protections.c.host == host, stores.c.pool_id != services.c.pool_id)
    )
    for old, protection_id, number, pool_id in db.execute(misplaced).all():
        homeless = stores.update().filter_by(name=old, pool_id=NO_POOL)
        if db.execute(homeless.values(pool_id=pool_id)).rowcount:
            continue
        new = messages.store_name(protection_id, number + 1)
        move = protections.update().filter_by(id=protection_id, store=old, host=host)
        if db.execute(move.values(store=new, generation=protections.c.generation + 1)).rowcount:
            db.execute(stores.update().filter_by(name=old).values(closed_at=time.time_ns()))
            open_store(db, protection_id, number + 1, pool_id)


def of(db: sa.Connection, rows: Sequence[Row]) -> list[Assignment]:
    used = policies.select().where(policies.c.id.in_({row.policy_id for row in rows}))
    by_id = {row.id: policy_of(row) for row in db.execute(used)}
    found = [
        Assignment(
            protection_id=row.id,
            generation=row.generation,
            host=row.host or "",
            store=row.store,
            project_id=row.project_id,
            server_id=row.server_id,
            name=row.name,
            suspended=row.suspended,
            created_at=row.created_at,
            details=row.details,
            policy=by_id[row.policy_id],
            room=row.room,
        )
        for row in rows
    ]
    for row, assignment in zip(rows, found, strict=True):
        if key := keeping.name_of(db, row.key_fingerprint):
            assignment["key"] = key
    return found


def for_host(db: sa.Connection, host: str) -> list[Assignment]:
    _settle_stores(db, host)
    return of(db, db.execute(protections.select().filter_by(host=host)).all())


def push(cloud: Cloud, hosts: Iterable[str | None]) -> None:
    """A failure is left for the next report to mend."""
    try:
        for host in filter(None, dict.fromkeys(hosts)):
            wanted = cloud.db.write(functools.partial(for_host, host=host))
            cloud.agents.cast("work.assign", {"assignments": wanted}, server=host)
    except Unavailable as error:
        LOG.warning("Assignments wait for the next report: %s", error)


def push_policy(cloud: Cloud, policy: Policy) -> None:
    users = sa.select(protections.c.host).filter_by(policy_id=policy["id"]).distinct()
    try:
        with cloud.db.transaction() as db:
            hosts = db.scalars(users.where(protections.c.host.is_not(None)).limit(_FANOUT_FROM))
            targets: list[dict[str, object]] = [{"server": host} for host in hosts]
        for target in targets if len(targets) < _FANOUT_FROM else [{"fanout": True}]:
            cloud.agents.cast("work.update_policy", {"policy": policy}, **target)
    except Unavailable as error:
        LOG.warning("A policy waits for the next reports: %s", error)
