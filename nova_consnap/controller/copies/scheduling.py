"""Scheduling copies across the cloud, under leases that the agents' reports renew.

A copy is *fed* while its protection's policy names its target and its store is there. Otherwise it
only ages, as a store does that its server has left.
"""

import collections
import dataclasses
import time
import uuid

import sqlalchemy as sa

from consnap_agent.service import messages
from consnap_agent.service.messages import Copied, CopyJob
from consnap_agent.units import HOUR, SECOND
from nova_consnap.conf.copies import Target
from nova_consnap.controller import assignments, scheduling
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies import places
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db.database import new_id
from nova_consnap.db.tables import copies, policies, protections, stores

TURN = "copying"
_PER_ROUND = 200
# For thinning, and to renew the locks well before they lapse
_UPKEEP_PERIOD, _UPKEEPS_IN_A_LOCK = HOUR, 8
_UNKNOWN_TARGET = "its target is not in [copies] targets"
_NO_HOST = "no agent that can make copies is up"


def add_row(
    db: sa.Connection, store: str, target: str, is_encrypted: bool, **values: object
) -> None:
    protection_id, _, number = store.rpartition(".")
    place = {"store": store, "target": target, "is_encrypted": is_encrypted}
    db.execute(copies.delete().filter_by(**place))
    own = {"id": new_id(), "protection_id": protection_id, "number": int(number)}
    db.execute(copies.insert().values(**own, **place, **values))


def _add_the_missing(db: sa.Connection) -> None:
    """A store that is about to be encrypted waits for that."""
    is_encrypted = sa.func.coalesce(stores.c.key_fingerprint, "") != ""
    has_one = sa.exists().where(
        copies.c.store == stores.c.name,
        copies.c.target == policies.c.copy_target,
        copies.c.is_encrypted == is_encrypted,
    )
    query = sa.select(stores.c.name, policies.c.copy_target, is_encrypted).where(
        policies.c.copy_target.is_not(None),
        protections.c.held_server_id.is_not(None),
        stores.c.newest_id.is_not(None),
        is_encrypted | protections.c.key_fingerprint.is_(None),
        ~has_one,
    )
    joined = query.select_from(stores.join(protections).join(policies)).limit(_PER_ROUND)
    for store, target, encrypted in db.execute(joined).all():
        add_row(db, store, target, bool(encrypted))


@dataclasses.dataclass
class _Case:
    """One copy that is due to be looked at. `protection` is None once that is deleted."""

    copy: Row
    target: Target
    protection: Row | None = None
    # If it feeds the copy
    store: Row | None = None
    age: int | None = None

    def load(self, db: sa.Connection, now: int) -> None:
        copy = self.copy
        query = sa.select(protections, policies.c.copy_target).join_from(protections, policies)
        held = protections.c.id == copy.protection_id, protections.c.held_server_id.is_not(None)
        self.protection = db.execute(query.where(*held)).first()
        if not self.protection:
            return
        owned = db.execute(stores.select().filter_by(protection_id=copy.protection_id)).all()
        store = next((each for each in owned if each.name == copy.store), None)
        is_alike = store and bool(store.key_fingerprint) == copy.is_encrypted
        if is_alike and self.protection.copy_target == copy.target:
            self.store = store
        if not self.store or self.store.closed_at is not None:
            # Two clocks must agree, so that one that jumps expires nothing.
            newest_at = min(max((each.newest_at or 0 for each in owned), default=0), now)
            self.age = max(newest_at - (copy.newest_at or newest_at), 0)

    def is_behind(self, allowed: int) -> bool:
        if not self.store or self.copy.as_of:
            return False
        lag = (self.store.newest_at or 0) - (self.copy.newest_at or self.store.oldest_at or 0)
        return bool(lag > allowed + self.target.retention.tiers[0].granularity)

    @property
    def is_unwanted(self) -> bool:
        """One that has no point is not worth keeping without its store."""
        return not self.protection or not (self.store or self.copy.newest_id)

    def has_work(self, now: int, is_fed: bool) -> bool:
        copy, lock = self.copy, self.target.lock
        if self.is_unwanted:
            return bool(copy.locked_until <= now)
        if copy.as_of:
            return False
        period = min(_UPKEEP_PERIOD, lock // _UPKEEPS_IN_A_LOCK or _UPKEEP_PERIOD)
        has_grown = is_fed and self.store and self.store.newest_id != copy.newest_id
        return bool(has_grown or copy.error or copy.is_changed or now - copy.copied_at >= period)

    def job(self, cloud: Cloud, db: sa.Connection, is_fed: bool) -> CopyJob:
        copy, target = self.copy, self.target
        # What was forged after its `as_of` is deleted too.
        place = places.place(target, copy.store, copy.is_encrypted, None, copy.copied_at)
        job = CopyJob(
            id=copy.id,
            token=str(uuid.uuid4()),
            copy=place,
            store=copy.store,
            is_fed=is_fed,
            retention=str(target.retention),
            lock=target.lock,
            rate=target.rate,
            age=self.age,
            delete=self.is_unwanted,
        )
        if self.protection:
            (label,) = assignments.of(db, [self.protection])
            label["store"] = copy.store
            job["label"], job["key"] = messages.label_of(label), messages.fingerprint_of(label)
        return job


class _Round:
    def __init__(self, cloud: Cloud, db: sa.Connection, now: int) -> None:
        self._cloud, self._db, self._now = cloud, db, now
        self.jobs: dict[str, list[CopyJob]] = collections.defaultdict(list)
        self._pools = places.able_hosts(db)
        leased = sa.select(copies.c.host).where(copies.c.expires_at >= now)
        self._load = collections.Counter(db.scalars(leased))

    def _grant(self, case: _Case, hosts: list[str], is_fed: bool) -> Document | None:
        """Return None if they are all busy."""
        conf, own = self._cloud.conf, case.protection and case.protection.host
        if not (free := [host for host in hosts if self._load[host] < conf.copies.per_host]):
            return None
        # The writer's own host has the store in its cache.
        host = str(own) if own in free else min(free, key=self._load.__getitem__)
        self._load[host] += 1
        self.jobs[host].append(job := case.job(self._cloud, self._db, is_fed))
        expires_at = self._now + conf.reclamation.lease * SECOND
        return {"token": job["token"], "host": host, "expires_at": expires_at, "is_changed": False}

    def attend(self, copy: Row) -> None:
        options, now = self._cloud.conf.copies, self._now
        values: Document = {"check_at": now + options.period * SECOND}
        if not (target := self._cloud.targets.get(copy.target)):
            values["error"] = _UNKNOWN_TARGET
        else:
            (case := _Case(copy, target)).load(self._db, now)
            values["is_behind"] = case.is_behind(options.allowed_lag * SECOND)
            pool_id = case.store.pool_id if case.store else None
            holders = [host for host, pool in self._pools.items() if pool == pool_id]
            # With its store out of reach, a copy's locks are renewed all the same.
            is_fed, hosts = bool(holders), holders or list(self._pools)
            is_waiting = case.store and not is_fed and not copy.newest_id
            if copy.expires_at < now and case.has_work(now, is_fed):
                if not hosts or is_waiting:
                    values["error"] = _NO_HOST
                else:
                    # It keeps its place in the queue, unless that would block the others.
                    values |= self._grant(case, hosts, is_fed) or {"check_at": now}
        self._db.execute(copies.update().filter_by(id=copy.id).values(values))


def plan(cloud: Cloud, db: sa.Connection, now: int) -> dict[str, list[CopyJob]]:
    """Lease the copies that have work, and return the jobs by host."""
    if not scheduling.take_turn(db, TURN, now):
        return {}
    _add_the_missing(db)
    due = copies.select().where(copies.c.check_at <= now).order_by(copies.c.check_at)
    if not (found := db.execute(due.limit(_PER_ROUND)).all()):
        return {}
    turn = _Round(cloud, db, now)
    for copy in sorted(found, key=lambda copy: copy.copied_at):
        turn.attend(copy)
    return turn.jobs


def run_round(cloud: Cloud) -> None:
    for host, jobs in cloud.db.write(lambda db: plan(cloud, db, time.time_ns())).items():
        cloud.agents.cast("work.copy", {"jobs": jobs}, server=host)


def renew(cloud: Cloud, host: str, tokens: list[str]) -> None:
    expires_at = time.time_ns() + cloud.conf.reclamation.lease * SECOND
    held = copies.update().where(copies.c.expires_at > 0, copies.c.token.in_(tokens))
    cloud.db.write(lambda db: db.execute(held.filter_by(host=host).values(expires_at=expires_at)))


def record(db: sa.Connection, result: Copied) -> None:
    """What an agent says after its lease has run out is true all the same."""
    if result["deleted"]:
        db.execute(copies.delete().filter_by(id=result["id"]))
        return
    own = copies.update().filter_by(id=result["id"])
    db.execute(own.filter_by(token=result["token"]).values(token=None, host=None, expires_at=0))
    values: Document = {"error": result["error"], "copied_at": time.time_ns()}
    if "extent" in result:
        values |= {**result["extent"], "locked_until": result["locked_until"]}
        values["key_fingerprint"] = result["key"]
    db.execute(own.values(values))
