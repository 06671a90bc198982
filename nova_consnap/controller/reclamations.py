"""The work of `scheduling`, as the operator sees it."""

import time

import sqlalchemy as sa
from oslo_context.context import RequestContext

from consnap_agent.service import rpc
from nova_consnap.controller import scheduling, views
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.scope import Document
from nova_consnap.db.tables import leases, policies, protections, stores

_OWNER = protections.c.name.label("server_name"), protections.c.project_id
_RUNNING = (
    sa.select(stores, *_OWNER, policies.c.max_size, leases.c.host)
    .select_from(stores.join(protections).join(policies))
    .join(leases, leases.c.store == stores.c.name)
    .order_by(leases.c.host, stores.c.name)
)


@rpc.endpoint("reclamations")
class Reclamations:
    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def index(self, context: RequestContext, limit: int) -> list[Document]:
        queue = scheduling.queue(self._cloud, time.time_ns(), unreachable_too=True)
        with self._cloud.db.transaction() as db:
            running = db.execute(_RUNNING.limit(limit)).all()
            waiting = db.execute(queue.add_columns(*_OWNER).limit(limit - len(running))).all()
        return [views.reclamation(row, row.host) for row in running] + [
            views.reclamation(row, None) for row in waiting
        ]
