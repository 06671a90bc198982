"""Which hosts can get at a store's points: those of its pool, and those that fetch from these."""

import dataclasses
import random
import time
from typing import Self

import sqlalchemy as sa

from consnap_agent.errors import Cause
from consnap_agent.service import hardware, messages
from consnap_agent.service.hardware import Hardware
from consnap_agent.service.messages import Loan, Ticket
from consnap_agent.service.nova_driver import presence
from consnap_agent.service.refusals import Conflict, Unavailable
from nova_consnap.controller import point_ids
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies.places import COPY_POOL, InCopy
from nova_consnap.controller.scope import Row
from nova_consnap.db.tables import services, stores

_AGENT_SECONDS = 5


@dataclasses.dataclass(frozen=True)
class Reach:
    """Of the agents that are up. One of an earlier release does not transfer."""

    live: frozenset[str]
    holders: frozenset[str]
    transferring: frozenset[str]
    with_driver: frozenset[str]
    is_of_copy: bool = False

    @classmethod
    def of(cls, cloud: Cloud, pool_id: str) -> Self:
        query = sa.select(services.c.host, services.c.pool_id, services.c.abilities)
        with cloud.db.transaction() as db:
            rows = db.execute(query.where(services.c.up_until >= time.time_ns())).all()
        able = [row for row in rows if row.abilities.get("copies")]
        holders = able if pool_id == COPY_POOL else [r for r in rows if r.pool_id == pool_id]
        return cls(
            live=frozenset(row.host for row in rows),
            holders=frozenset(row.host for row in holders),
            transferring=frozenset(row.host for row in rows if row.abilities.get("transfer")),
            with_driver=frozenset(row.host for row in rows if row.abilities.get("driver", True)),
            is_of_copy=pool_id == COPY_POOL,
        )

    @property
    def lenders(self) -> frozenset[str]:
        return self.holders & self.transferring

    @property
    def hosts(self) -> frozenset[str]:
        is_lent = self.lenders and not self.is_of_copy
        return self.holders | self.transferring if is_lent else self.holders

    @property
    def fetchers(self) -> frozenset[str]:
        """Those that can restore it onto a server whose store is another"""
        return self.holders if self.is_of_copy else self.hosts & self.transferring

    def check_driver(self, hosts: frozenset[str]) -> frozenset[str]:
        if not hosts & self.with_driver:
            raise Conflict(presence.FAULT, cause=Cause.NO_COLD_RESTORE)
        return hosts & self.with_driver

    def for_new_server(self, usable: set[str]) -> frozenset[str]:
        if not (hosts := self.check_driver(self.hosts) & usable):
            raise Conflict(
                "no compute node that reaches the point takes new servers; ask the operator"
            )
        return hosts


def place(cloud: Cloud, store: Row | InCopy, then: Hardware) -> str:
    """Return a new server's host, or nothing if Nova's scheduler may have any.

    Nova takes no list of hosts. So where some are unfit, Placement says which others have room.
    """
    usable, reach = cloud.nova.usable_hosts(), Reach.of(cloud, store.pool_id)
    if (hosts := reach.for_new_server(usable)) == usable:
        return ""
    sizes = then["sizes"] | ({"disk": 0} if hardware.boots_from_volume(then) else {})
    if not (hosts := hosts & cloud.nova.hosts_with_room(sizes)):
        raise Conflict(
            "no compute node that reaches the point has room for the server; ask the operator"
        )
    return random.choice(sorted(hosts & reach.holders or hosts))


def _store_of(cloud: Cloud, row: Row) -> Row | InCopy | None:
    number, _ = point_ids.split(row.point_id)
    if row.from_copy:
        return InCopy(messages.store_name(row.protection_id, number), number, row.copy)
    query = stores.select().filter_by(protection_id=row.protection_id, number=number)
    with cloud.db.transaction() as db:
        return db.execute(query).first()


def is_remote(cloud: Cloud, row: Row) -> bool:
    """Whether a restore's host must fetch the point."""
    with cloud.db.transaction() as db:
        own = db.scalar(sa.select(services.c.pool_id).filter_by(host=row.host))
    return bool(own and (store := _store_of(cloud, row)) and store.pool_id != own)


def borrow(cloud: Cloud, row: Row, disk: str | None = None) -> Ticket | None:
    """Have a host offer a restore's point, or one of its disks. It may take several calls."""
    if not (store := _store_of(cloud, row)):
        raise Conflict("the point has expired; choose another")
    if not (lenders := sorted(Reach.of(cloud, store.pool_id).lenders)):
        raise Unavailable("no compute node that holds the point is up; try again later")
    _, point = point_ids.split(row.point_id)
    loan = Loan(restore_id=row.id, store=store.name, point=point, disk=disk)
    if isinstance(store, InCopy):
        loan["copy"] = store.copy
    # The same host each time
    host = random.Random(row.id).choice(lenders)
    ticket: Ticket | None = cloud.agents.call(
        None, "work.lend", {"loan": loan}, server=host, timeout=_AGENT_SECONDS
    )
    return ticket
