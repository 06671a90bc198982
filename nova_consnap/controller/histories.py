"""A protection's stores, and asking the agents that reach them."""

import dataclasses
import random
import time
from collections.abc import Sequence
from typing import Any, Self

import sqlalchemy as sa
from oslo_context.context import RequestContext

from consnap_agent.service.refusals import NotFound, Unavailable
from nova_consnap.controller import point_ids, protections, scope, views
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db.tables import services, stores


@dataclasses.dataclass(frozen=True)
class History:
    cloud: Cloud
    context: RequestContext
    protection: Row
    # Oldest first
    stores: Sequence[Row]

    @classmethod
    def of(cls, cloud: Cloud, context: RequestContext, protection_id: str) -> Self:
        query = stores.select().filter_by(protection_id=protection_id).order_by(stores.c.number)
        with cloud.db.transaction() as db:
            protection = protections.find_usable(db, context, protection_id)
            return cls(cloud, context, protection, db.execute(query).all())

    def hosts(self, store: Row) -> list[str]:
        """Return the hosts whose agents are up and reach the store."""
        live = services.c.pool_id == store.pool_id, services.c.up_until >= time.time_ns()
        with self.cloud.db.transaction() as db:
            hosts = list(db.scalars(sa.select(services.c.host).where(*live)))
        if not hosts:
            raise Unavailable("no compute node that holds these points is up; try again later")
        return hosts

    def ask(self, store: Row, method: str, **arguments: Any) -> Any:
        hosts, own = self.hosts(store), self.protection.host
        host = own if own in hosts else random.choice(hosts)
        arguments["store"] = store.name
        return self.cloud.agents.call(None, f"stores.{method}", arguments, server=host)

    def locate(self, point_id: int) -> tuple[Row, int]:
        number, point = point_ids.split(point_id)
        if not (store := next((each for each in self.stores if each.number == number), None)):
            raise scope.missing("point", point_id)
        return store, point

    def point(self, point_id: int) -> tuple[Row, Document]:
        store, point = self.locate(point_id)
        if not (found := self.ask(store, "find", point=point, at=None)):
            raise scope.missing("point", point_id)
        return store, found

    def point_at(self, instant: int) -> tuple[Row, Document]:
        """The last at or before the instant."""
        for store in reversed(self.stores):
            if found := self.ask(store, "find", point=None, at=instant):
                return store, found
        oldest = next((store.oldest_at for store in self.stores if store.oldest_at), None)
        raise NotFound(
            f"there is no point at or before {views.moment(max(instant, 0))}; "
            + (f"the oldest is from {views.moment(oldest)}" if oldest else "none is stored yet")
        )
