"""Taking the agents' reports."""

import functools
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa
from oslo_context.context import RequestContext
from oslo_db.exception import DBDuplicateEntry
from oslo_log import log

from consnap_agent.service import messages, rpc
from consnap_agent.service.messages import Reclaimed, Report
from consnap_agent.units import MINUTE
from nova_consnap.controller import assignments, following, scheduling
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.protections import describe
from nova_consnap.db.tables import policies, protections, services, stores

LOG = log.getLogger(__name__)

_MISSED_REPORTS = 4
_AT_ONCE = 2
_ROWS_AT_ONCE = 32
_NOTABLE = {"protecting", "behind", "blocked"}
# Of a summary: what is written only when it has changed, and what is written each time
_CONDITION = ("state", "reason", "engine")
_FIGURES = ("size", "oldest_at", "newest_at", "newest_id", "achieved_interval", "pause")

# Built once, for each report runs them.
_HEARTBEAT = services.update().where(
    services.c.host == sa.bindparam("the_host"),
    # If the agent's clock has stepped back, its reports count again after one period.
    (services.c.sent_at < sa.bindparam("sent")) | (services.c.seen_at < sa.bindparam("lately")),
)
_ASSIGNED = (
    sa.select(*stores.c["name", "protection_id", "pool_id", *_CONDITION])
    .add_columns(protections.c.generation, policies.c.revision)
    # The outer join keeps MariaDB from beginning with the policies, which are few.
    .join_from(protections, stores, stores.c.name == protections.c.store)
    .outerjoin(policies, policies.c.id == protections.c.policy_id)
    .where(protections.c.host == sa.bindparam("host"))
)


@functools.cache
def _update_of(count: int) -> sa.Update:
    """One statement for the figures of `count` stores: a round trip for each would cost most."""
    names = [sa.bindparam(f"store_{row}", type_=sa.String) for row in range(count)]

    def by_store(field: str) -> sa.Case[Any]:
        values = (sa.bindparam(f"{field}_{row}", type_=sa.BigInteger) for row in range(count))
        return sa.case(*zip(names, values, strict=True), value=stores.c.name)

    return (
        stores.update().where(stores.c.name.in_(names)).values({f: by_store(f) for f in _FIGURES})
    )


def _store_figures(db: sa.Connection, summaries: Sequence[Mapping[str, object]]) -> None:
    for start in range(0, len(summaries), _ROWS_AT_ONCE):
        batch = summaries[start : start + _ROWS_AT_ONCE]
        values = {
            f"{field}_{row}": summary[field]
            for row, summary in enumerate(batch)
            for field in ("store", *_FIGURES)
        }
        db.execute(_update_of(len(batch)), values)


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
    summaries = [summary for summary in report["summaries"] if summary["store"] in own]
    _store_figures(db, summaries)
    changed = []
    for summary in summaries:
        row, given = own[summary["store"]], dict(summary)
        if news := {name: given[name] for name in _CONDITION if given[name] != getattr(row, name)}:
            db.execute(stores.update().filter_by(name=row.name).values(news))
        if news.get("state") in _NOTABLE:
            changed.append(row.protection_id)
    if doubtful := report["doubtful"] + report["strangers"]:
        following.doubt(db, doubtful)

    wanted = messages.digest((name, row.generation, row.revision) for name, row in assigned.items())
    return wanted == report["digest"] and len(own) == len(assigned), changed


@rpc.endpoint("reports")
class Reports:
    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud
        # More at once would only take the interpreter from the tenants' calls.
        self._turn = threading.Semaphore(_AT_ONCE)

    def host(self, context: RequestContext, report: Report, sent_at: int) -> None:
        with self._turn:
            self._take(report, sent_at)

    def _take(self, report: Report, sent_at: int) -> None:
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
        with self._turn:
            self._cloud.db.write(lambda db: scheduling.record(db, result))
