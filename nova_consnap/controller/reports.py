"""Taking the agents' reports."""

import dataclasses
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
from consnap_agent.service.messages import Copied, Reclaimed, Report, Summary
from consnap_agent.units import MINUTE
from nova_consnap.controller import assignments, following, rooms, scheduling
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies import scheduling as copying
from nova_consnap.controller.protections import describe
from nova_consnap.controller.scope import Row
from nova_consnap.db.tables import policies, protections, services, stores

LOG = log.getLogger(__name__)

_MISSED_REPORTS = 4
_AT_ONCE = 2
_ROWS_AT_ONCE = 32
_NOTABLE = {"protecting", "behind", "blocked"}
# Of a summary: what is written only when it has changed, and what is written each time
_CONDITION = (
    *("state", "reason", "cause", "engine", "wanted_room", "no_cold_restore"),
    *("cut_cap", "cut_fixed_size", "cut_needed", "key_fingerprint"),
)
_FIGURES = ("size", "oldest_at", "newest_at", "newest_id", "achieved_interval", "pause", "reach")

# Built once, for each report runs them.
_HEARTBEAT = services.update().where(
    services.c.host == sa.bindparam("the_host"),
    # If the agent's clock has stepped back, its reports count again after one period.
    (services.c.sent_at < sa.bindparam("sent")) | (services.c.seen_at < sa.bindparam("lately")),
)
_ASSIGNED = (
    sa.select(*stores.c["name", "protection_id", "pool_id", "size", *_CONDITION])
    .add_columns(*protections.c["generation", "project_id", "room"])
    .add_columns(policies.c.revision, policies.c.max_size)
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
        db.execute(services.insert().values(host=report["host"], **values))
    except DBDuplicateEntry:
        return False
    return True


@dataclasses.dataclass
class _News:
    """What a report calls for."""

    is_up_to_date: bool = True
    # Ids of protections, and of the projects whose quota may have to be shared out again
    changed_health: list[str] = dataclasses.field(default_factory=list)
    crowded_projects: set[str] = dataclasses.field(default_factory=set)


def _as_columns(summary: Summary) -> dict[str, object]:
    later = dict.fromkeys(("cause", "wanted_room", "no_cold_restore"))
    columns = {**later, **summary, **scheduling.cut_columns(summary.get("cut"))}
    return columns | {"key_fingerprint": summary.get("key")}


def _has_changed_health(row: Row, given: Mapping[str, object]) -> bool:
    if given["state"] not in _NOTABLE:
        return False
    warnings = ("cut_cap", "no_cold_restore")
    return given["state"] != row.state or any(
        bool(given[name]) != bool(getattr(row, name)) for name in warnings
    )


def _record(db: sa.Connection, report: Report, sent_at: int) -> _News:
    found = _News()
    if not _beat(db, report, sent_at):
        return found
    assigned = {row.name: row for row in db.execute(_ASSIGNED, {"host": report["host"]})}
    own = {name: row for name, row in assigned.items() if row.pool_id == report["pool_id"]}
    summaries = [summary for summary in report["summaries"] if summary["store"] in own]
    columns = list(map(_as_columns, summaries))
    _store_figures(db, columns)
    for summary, given in zip(summaries, columns, strict=True):
        row = own[summary["store"]]
        if news := {name: given[name] for name in _CONDITION if given[name] != getattr(row, name)}:
            db.execute(stores.update().filter_by(name=row.name).values(news))
        if _has_changed_health(row, given):
            found.changed_health.append(row.protection_id)
        if max(row.size, summary["size"]) > row.max_size or given["wanted_room"] or row.wanted_room:
            found.crowded_projects.add(row.project_id)
        # The room is not in the digest, which agents that know nothing of rooms must match too.
        found.is_up_to_date &= summary.get("room", row.room) == row.room
    if doubtful := report["doubtful"] + report["strangers"]:
        following.doubt(db, doubtful)

    wanted = messages.digest((name, row.generation, row.revision) for name, row in assigned.items())
    found.is_up_to_date &= wanted == report["digest"] and len(own) == len(assigned)
    return found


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
        news = cloud.db.write(lambda db: _record(db, report, sent_at))
        if report["leases"]:
            scheduling.renew(cloud, report["host"], report["leases"])
            copying.renew(cloud, report["host"], report["leases"])
        rooms.refresh(cloud, news.crowded_projects)
        if not news.is_up_to_date:
            assignments.push(cloud, [report["host"]])
        if changed := news.changed_health:
            with cloud.db.transaction() as db:
                found = describe(db, protections.c.id.in_(changed), limit=len(changed))
            for protection in found:
                cloud.notify(None, "protection.status", {"protection": protection})

    def reclaimed(self, context: RequestContext, result: Reclaimed) -> None:
        with self._turn:
            self._cloud.db.write(lambda db: scheduling.record(db, result))

    def copied(self, context: RequestContext, result: Copied) -> None:
        with self._turn:
            self._cloud.db.write(lambda db: copying.record(db, result))
