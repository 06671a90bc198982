"""Scheduling reclamation across the cloud.

Any live agent of a store's pool may reclaim it, under a lease that its reports renew. A lease only
spreads the load: the store's own lock is what keeps two reclamations apart.
"""

import collections
import time
import uuid
from typing import Any

import sqlalchemy as sa

from consnap_agent.service.messages import Cut, Reclaimed, Reclamation
from consnap_agent.units import HOUR, SECOND
from nova_consnap.controller import shortfalls
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.keys import keeping
from nova_consnap.controller.scope import Row
from nova_consnap.db.tables import leases, policies, protections, restores, services, stores, turns

TURN = "reclamation"
ROUND_SECONDS = 2
# A store that does not grow has only pins to expire, and age to gather if it is closed.
_IDLE_PERIOD = 6 * HOUR
_PER_ROUND = 200
_IS_DELETED = protections.c.held_server_id.is_(None)


def is_due(cloud: Cloud, now: int) -> sa.ColumnElement[bool]:
    period: int = cloud.conf.reclamation.period * SECOND
    changed = (stores.c.size != stores.c.reclaimed_size) | (stores.c.reclaim_error != "")
    rested = stores.c.reclaimed_at <= now - period
    return rested & (changed | (stores.c.reclaimed_at <= now - _IDLE_PERIOD))


def mark_changed(*where: sa.ColumnElement[bool]) -> sa.Update:
    """For stores that have not grown, but may have something to drop: no size equals this one."""
    return stores.update().where(*where).values(reclaimed_size=-1)


def queue(cloud: Cloud, now: int, *, unreachable_too: bool = False) -> sa.Select[Any]:
    """Fullest first. Ten periods of waiting count for as much as a full store, so none starves."""
    used = sa.func.max(1 - services.c.free * 1.0 / (services.c.capacity + 1)).label("used")
    live = sa.select(services.c.pool_id, used).where(services.c.up_until >= now)
    pools = live.group_by(services.c.pool_id).subquery()
    own_share = stores.c.size * 1.0 / policies.c.max_size
    fullness = (sa.case((own_share > 1, 1), else_=own_share) + pools.c.used) / 2
    waited = (now - stores.c.reclaimed_at) * 1.0 / (10 * cloud.conf.reclamation.period * SECOND)
    return (
        sa.select(
            stores,
            protections.c.host,
            protections.c.key_fingerprint.label("wanted_key"),
            _IS_DELETED.label("deleted"),
            policies.c.retention,
            policies.c.max_size,
        )
        .select_from(stores.join(protections).join(policies))
        .join(pools, pools.c.pool_id == stores.c.pool_id, isouter=unreachable_too)
        .where(is_due(cloud, now), stores.c.name.not_in(sa.select(leases.c.store)))
        .order_by((fullness + waited).desc())
    )


def _job(db: sa.Connection, store: Row, now: int) -> Reclamation:
    """The cap is the protection's, so an earlier store gets what the later ones leave."""
    age, room = None, store.max_size
    if store.closed_at is not None:
        totals = sa.select(sa.func.sum(stores.c.size), sa.func.max(stores.c.newest_at))
        later = stores.c.protection_id == store.protection_id, stores.c.number > store.number
        size, newest_at = db.execute(totals.where(*later)).one()
        room -= int(size or 0)
        # Two clocks must agree, so that one that jumps expires nothing.
        age = max(min((newest_at or 0) - (store.newest_at or 0), now - store.closed_at), 0)
    job = Reclamation(
        store=store.name,
        token=str(uuid.uuid4()),
        retention=store.retention,
        max_size=room,
        age=age,
        delete=bool(store.deleted),
    )
    if store.wanted_key != store.key_fingerprint and (key := keeping.name_of(db, store.wanted_key)):
        job["key"] = key
    return job


def _forget_the_deleted(db: sa.Connection) -> None:
    """Once its stores are gone, or in a pool whose agents the operator has all removed."""
    reachable = stores.c.pool_id.in_(sa.select(services.c.pool_id))
    waiting: sa.ColumnElement[bool] = sa.exists().where(
        stores.c.protection_id == protections.c.id, reachable
    )
    has_volumes_left = restores.c.volumes.is_not(None) & restores.c.check_at.is_not(None)
    waiting |= sa.exists().where(restores.c.protection_id == protections.c.id, has_volumes_left)
    done = sa.select(protections.c.id).where(_IS_DELETED, ~waiting).limit(_PER_ROUND)
    if ids := db.scalars(done).all():
        for table in (stores, restores):
            db.execute(table.delete().where(table.c.protection_id.in_(ids)))
        db.execute(protections.delete().where(protections.c.id.in_(ids)))


def take_turn(db: sa.Connection, name: str, now: int) -> bool:
    """One controller has each round."""
    lately = turns.c.taken_at.between(now - ROUND_SECONDS * SECOND // 2, now + HOUR)
    untaken = turns.update().filter_by(name=name).where(~lately)
    return bool(db.execute(untaken.values(taken_at=now)).rowcount)


def plan(cloud: Cloud, db: sa.Connection, now: int) -> dict[str, list[Reclamation]]:
    """Lease what is most needed, and return the jobs by host."""
    if not take_turn(db, TURN, now):
        return {}
    limits = cloud.conf.reclamation
    db.execute(leases.delete().where(leases.c.expires_at < now))
    _forget_the_deleted(db)

    held = db.execute(sa.select(leases.c.host, leases.c.pool_id)).all()
    on_host = collections.Counter(lease.host for lease in held)
    in_pool = collections.Counter(lease.pool_id for lease in held)
    members: dict[str, list[str]] = collections.defaultdict(list)
    live = sa.select(services.c.pool_id, services.c.host).where(services.c.up_until >= now)
    for pool_id, host in db.execute(live):
        members[pool_id].append(host)

    def free_hosts(pool_id: str) -> list[str]:
        hosts = members[pool_id] if in_pool[pool_id] < limits.per_pool else []
        return [host for host in hosts if on_host[host] < limits.per_host]

    jobs: dict[str, list[Reclamation]] = collections.defaultdict(list)
    granted = []
    has_room = stores.c.pool_id.not_in([pool for pool in in_pool if not free_hosts(pool)])
    for store in db.execute(queue(cloud, now).where(has_room).limit(_PER_ROUND)).all():
        if hosts := free_hosts(store.pool_id):
            # The writer's own host has the store in its cache.
            host = store.host if store.host in hosts else min(hosts, key=on_host.__getitem__)
            on_host[host] += 1
            in_pool[store.pool_id] += 1
            jobs[host].append(job := _job(db, store, now))
            lease = {"store": store.name, "token": job["token"], "pool_id": store.pool_id}
            granted.append(lease | {"host": host, "expires_at": now + limits.lease * SECOND})
    if granted:
        db.execute(leases.insert(), granted)
    return jobs


def run_round(cloud: Cloud) -> None:
    for host, jobs in cloud.db.write(lambda db: plan(cloud, db, time.time_ns())).items():
        cloud.agents.cast("work.reclaim", {"jobs": jobs}, server=host)


def renew(cloud: Cloud, host: str, tokens: list[str]) -> None:
    expires_at = time.time_ns() + cloud.conf.reclamation.lease * SECOND
    held = leases.update().where(leases.c.host == host, leases.c.token.in_(tokens))
    cloud.db.write(lambda db: db.execute(held.values(expires_at=expires_at)))


def cut_columns(cut: Cut | None) -> dict[str, int | None]:
    if not cut:
        return dict.fromkeys(("reach", "cut_cap", "cut_fixed_size", "cut_needed"))
    sizes = {"cut_cap": cut["cap"], "cut_fixed_size": cut["fixed_size"]}
    return {"reach": cut["reach"], **sizes, "cut_needed": cut["needed"]}


def _note_earlier_cut(db: sa.Connection, name: str) -> None:
    """A store that the server has left may go as a whole, so its protection keeps the record."""
    query = sa.select(stores, policies.c.retention, policies.c.max_size).select_from(
        stores.join(protections).join(policies)
    )
    store = db.execute(query.where(stores.c.name == name)).first()
    if store and store.closed_at and store.newest_id:
        until = store.closed_at + shortfalls.horizon(store.retention)
        owner = protections.update().filter_by(id=store.protection_id)
        db.execute(owner.values(cut_cap=store.max_size, cut_until=until))


def record(db: sa.Connection, result: Reclaimed) -> None:
    """What an agent says after its lease has run out is true all the same."""
    name = result["store"]
    db.execute(leases.delete().filter_by(store=name, token=result["token"]))
    if result.get("shed"):
        _note_earlier_cut(db, name)
    if result["deleted"]:
        db.execute(stores.delete().filter_by(name=name))
        return
    values: dict[str, object] = {"reclaim_error": result["error"], "reclaimed_at": time.time_ns()}
    if result.get("key") is not None:
        values["key_fingerprint"] = result["key"]
    if "cut" in result:
        values |= cut_columns(result["cut"])
    if extent := result["extent"]:
        values |= {**extent, "reclaimed_size": extent["size"]}
        # A deletion that came meanwhile is not to wait for another period.
        owner = sa.select(_IS_DELETED).select_from(stores.join(protections))
        if db.scalar(owner.where(stores.c.name == name)):
            values["reclaimed_at"] = 0
    db.execute(stores.update().filter_by(name=name).values(values))
