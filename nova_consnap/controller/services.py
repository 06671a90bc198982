"""The agents: taking their reports, and showing them."""

import time
from typing import Any

import sqlalchemy as sa
from oslo_context.context import RequestContext
from oslo_db.exception import DBDuplicateEntry
from oslo_log import log

from consnap_agent.service import messages, rpc
from consnap_agent.service.messages import Reclaimed, Report
from consnap_agent.service.refusals import Conflict
from consnap_agent.units import MINUTE
from nova_consnap.controller import assignments, following, scheduling, scope, views
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.protections import describe
from nova_consnap.controller.scope import Document
from nova_consnap.db.tables import leases, policies, protections, services, stores

LOG = log.getLogger(__name__)

_MISSED_REPORTS = 4
_NOTABLE = {"protecting", "behind", "blocked"}

# Built once, for each report runs them.
_HEARTBEAT = services.update().where(
    services.c.host == sa.bindparam("the_host"),
    # If the agent's clock has stepped back, its reports count again after one period.
    (services.c.sent_at < sa.bindparam("sent")) | (services.c.seen_at < sa.bindparam("lately")),
)
_ASSIGNED = (
    sa.select(stores, protections.c.generation, policies.c.revision)
    .join_from(protections, stores, stores.c.name == protections.c.store)
    .join(policies, policies.c.id == protections.c.policy_id)
    .where(protections.c.host == sa.bindparam("host"))
)
_SUMMARY_FIELDS = sorted(messages.Summary.__annotations__.keys() - {"store"})


def _beat(db: sa.Connection, report: Report, sent_at: int) -> bool:
    """Return False for a report that a later one has overtaken."""
    now, given = time.time_ns(), dict(report)
    values = {name: given[name] for name in ("pool_id", "version", "abilities", "capacity", "free")}
    values |= {"sent_at": sent_at, "seen_at": now}
    values["up_until"] = now + _MISSED_REPORTS * report["period"]
    keys = {"the_host": report["host"], "sent": sent_at, "lately": now - report["period"]}
    if db.execute(_HEARTBEAT, values | keys).rowcount:
        return True
    try:
        with db.begin_nested():
            db.execute(services.insert().values(host=report["host"], **values))
    except DBDuplicateEntry:
        return False
    return True


def _record(db: sa.Connection, report: Report, sent_at: int) -> tuple[bool, list[str]]:
    """Return whether the agent is up to date, and the protections whose health has changed."""
    if not _beat(db, report, sent_at):
        return True, []
    assigned = {row.name: row for row in db.execute(_ASSIGNED, {"host": report["host"]})}
    own = {name: row for name, row in assigned.items() if row.pool_id == report["pool_id"]}
    updates: list[dict[str, Any]] = []
    changed = []
    for summary in report["summaries"]:
        if row := own.get(summary["store"]):
            given = dict(summary)
            values = {name: given[name] for name in _SUMMARY_FIELDS}
            if any(getattr(row, name) != value for name, value in values.items()):
                updates.append(values | {"the_name": row.name})
            if row.state != summary["state"] and summary["state"] in _NOTABLE:
                changed.append(row.protection_id)
    if updates:
        db.execute(stores.update().where(stores.c.name == sa.bindparam("the_name")), updates)
    if doubtful := report["doubtful"] + report["strangers"]:
        following.doubt(db, doubtful)

    wanted = messages.digest((name, row.generation, row.revision) for name, row in assigned.items())
    return wanted == report["digest"] and len(own) == len(assigned), changed


@rpc.endpoint("services")
class Services:
    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def report(self, context: RequestContext, report: Report, sent_at: int) -> None:
        cloud = self._cloud
        # After an outage, the queue is full of reports that later ones make moot.
        if time.time_ns() - sent_at > _MISSED_REPORTS * report["period"] + MINUTE:
            LOG.debug("Dropping an old report of %s", report["host"])
            return
        up_to_date, changed = cloud.db.write(lambda db: _record(db, report, sent_at))
        if report["leases"]:
            scheduling.renew(cloud, report["host"], report["leases"])
        if not up_to_date:
            assignments.push(cloud, [report["host"]])
        if changed:
            with cloud.db.transaction() as db:
                found = describe(db, protections.c.id.in_(changed), limit=len(changed))
            for protection in found:
                cloud.notify(None, "protection.status", {"protection": protection})

    def reclaimed(self, context: RequestContext, result: Reclaimed) -> None:
        self._cloud.db.write(lambda db: scheduling.record(db, result))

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
