"""The agents, as the operator sees them."""

import time

import sqlalchemy as sa
from oslo_context.context import RequestContext

from consnap_agent.service import rpc
from consnap_agent.service.refusals import Conflict
from nova_consnap.controller import scope, views
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.scope import Document
from nova_consnap.db.tables import leases, protections, services


@rpc.endpoint("services")
class Services:
    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def ping(self, context: RequestContext) -> None:
        with self._cloud.db.transaction() as db:
            db.execute(sa.select(services.c.host).limit(1))

    def index(self, context: RequestContext, marker: str, limit: int) -> list[Document]:
        def count(table: sa.Table) -> sa.Label[int]:
            here = sa.select(sa.func.count()).where(table.c.host == services.c.host)
            return here.label("reclamations" if table is leases else table.name)

        query = sa.select(services, count(protections), count(leases))
        query = query.where(services.c.host > marker).order_by(services.c.host).limit(limit)
        with self._cloud.db.transaction() as db:
            return list(map(views.service, db.execute(query)))

    def delete(self, context: RequestContext, host: str) -> None:
        def remove(db: sa.Connection) -> None:
            if not (row := db.execute(services.select().filter_by(host=host)).first()):
                raise scope.missing("service on", repr(host))
            if row.up_until >= time.time_ns():
                raise Conflict("the agent is up; stop it first, and wait until it counts as down")
            db.execute(services.delete().filter_by(host=host))

        self._cloud.db.write(remove)
