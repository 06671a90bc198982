"""Metrics for Prometheus. They come from the database, so each controller gives the same."""

import collections
import math
import time
from collections.abc import Iterator

import sqlalchemy as sa
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from consnap_agent.reclaim.retention import FOREVER
from consnap_agent.units import SECOND
from nova_consnap.controller import quotas, scheduling, shortfalls, views
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies import showing
from nova_consnap.controller.protections import WITH_POLICY_AND_AGENT
from nova_consnap.controller.scope import Row
from nova_consnap.db.tables import copies, leases, protections, restores, services, stores

_OF_PROTECTION = ["protection", "project"]
_AT_REST = ("idle", "suspended", "ended", "deleting")


def _gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"consnap_{name}", text, labels=labels)


def _of_protections(db: sa.Connection) -> Iterator[GaugeMetricFamily]:
    statuses = _gauge("protections", "Protections by status.", "status")
    age = _gauge(
        "newest_point_age_seconds", "Of each that should be taking points.", *_OF_PROTECTION
    )
    interval = _gauge("interval_seconds", "What the policy asks for.", *_OF_PROTECTION)
    size = _gauge("history_bytes", "What the history takes.", *_OF_PROTECTION)
    cap = _gauge("history_cap_bytes", "What the policy allows it.", *_OF_PROTECTION)
    reach = _gauge("history_seconds", "How far back it goes without a break.", *_OF_PROTECTION)
    asked = _gauge("retention_seconds", "How far back the policy asks.", *_OF_PROTECTION)
    needed = _gauge("history_needed_cap_bytes", "Of each that its cap cuts short.", *_OF_PROTECTION)
    causes = _gauge("protection_trouble", "1 for each of its causes.", *_OF_PROTECTION, "cause")
    lag = _gauge("copy_lag_seconds", "What its copy lacks, if it is to have one.", *_OF_PROTECTION)
    copied_size = _gauge("copy_bytes", "What its copies take.", *_OF_PROTECTION)
    encrypted = _gauge("history_encrypted", "Whether all its stores are.", *_OF_PROTECTION)
    copied = showing.by_protection(db)
    by_protection: dict[str, list[Row]] = collections.defaultdict(list)
    every = db.execute(stores.select().order_by(stores.c.number)).all()
    for store in every:
        by_protection[store.protection_id].append(store)
    unreachable = shortfalls.unreachable_pools(db, every)

    counts = collections.Counter[str]()
    for row in db.execute(WITH_POLICY_AND_AGENT):
        labels, owned = [row.id, row.project_id], by_protection[row.id]
        current, horizon = shortfalls.current_store(row, owned), shortfalls.horizon(row.retention)
        warnings = list(shortfalls.warnings(row, owned, unreachable, copied[row.id]))
        status, _, cause = views.health(row, current, warnings)
        counts[status] += 1
        interval.add_metric(labels, row.interval / SECOND)
        size.add_metric(labels, sum(store.size for store in owned))
        cap.add_metric(labels, row.max_size)
        reach.add_metric(labels, (shortfalls.reach(row, owned) or 0) / SECOND)
        asked.add_metric(labels, math.inf if horizon == FOREVER else horizon / SECOND)
        if (cut := shortfalls.cut(row, owned)) and cut.needed:
            needed.add_metric(labels, cut.needed)
        encrypted.add_metric(labels, shortfalls.is_encrypted(row, owned))
        if (behind := showing.lag(row, owned, copied[row.id])) is not None:
            lag.add_metric(labels, behind / SECOND)
        if copied[row.id]:
            copied_size.add_metric(labels, sum(copy.size for copy in copied[row.id]))
        ailing = [cause] if cause and status in ("behind", "blocked", "unknown") else []
        for each in dict.fromkeys([*ailing, *(why for why, _ in warnings)]):
            causes.add_metric([*labels, each.value], 1)
        # Of an agent that has gone silent, its last word counts.
        last_known = current.state if current and status == "unknown" else status
        if last_known not in _AT_REST:
            newest = max((store.newest_at or 0 for store in owned), default=0) or row.created_at
            age.add_metric(labels, (time.time_ns() - newest) / SECOND)
    for status, count in counts.items():
        statuses.add_metric([status], count)
    yield from (statuses, age, interval, size, cap, reach, asked, needed, causes)
    yield from (lag, copied_size, encrypted)


def _of_agents(db: sa.Connection) -> Iterator[GaugeMetricFamily]:
    up = _gauge("agent_up", "Whether the agent reports.", "host")
    capacity = _gauge("pool_capacity_bytes", "Of the stores' file system.", "host", "pool")
    free = _gauge("pool_free_bytes", "Of the stores' file system.", "host", "pool")
    for row in db.execute(services.select()):
        up.add_metric([row.host], row.up_until >= time.time_ns())
        capacity.add_metric([row.host, row.pool_id], row.capacity)
        free.add_metric([row.host, row.pool_id], row.free)
    yield from (up, capacity, free)


class CloudCollector(Collector):
    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def _of_work(self, db: sa.Connection) -> Iterator[GaugeMetricFamily]:
        phases = _gauge("restores", "The restores on record, by phase.", "phase")
        by_phase = sa.select(restores.c.phase, sa.func.count()).group_by(restores.c.phase)
        for phase, count in db.execute(by_phase):
            phases.add_metric([phase], count)
        work = _gauge("reclamations", "Stores by their part in reclamation.", "state")
        for state, table, where in (
            ("running", leases, sa.true()),
            ("due", stores, scheduling.is_due(self._cloud, time.time_ns())),
            ("failed", stores, stores.c.reclaim_error != ""),
        ):
            query = sa.select(sa.func.count()).select_from(table).where(where)
            work.add_metric([state], db.execute(query).scalar_one())
        failed = _gauge("copies_failed", "Those whose last round has failed.", "target")
        by_target = sa.select(copies.c.target, sa.func.count()).where(copies.c.error != "")
        for target, count in db.execute(by_target.group_by(copies.c.target)):
            failed.add_metric([target], count)
        yield from (phases, work, failed)

    def _of_projects(self, db: sa.Connection) -> Iterator[GaugeMetricFamily]:
        stored = _gauge("project_bytes", "What a project's histories take.", "project")
        quota = _gauge("project_quota_bytes", "What they may take, if there is a limit.", "project")
        own, project = quotas.own_bytes(db), protections.c.project_id
        sizes = sa.select(project, sa.func.sum(stores.c.size)).join_from(protections, stores)
        for project_id, size in db.execute(sizes.group_by(project)):
            stored.add_metric([project_id], int(size))
            if (allowed := own.get(project_id, self._cloud.conf.quota.bytes)) >= 0:
                quota.add_metric([project_id], allowed)
        yield from (stored, quota)

    def collect(self) -> list[GaugeMetricFamily]:
        with self._cloud.db.transaction() as db:
            return [
                *_of_protections(db),
                *self._of_projects(db),
                *_of_agents(db),
                *self._of_work(db),
            ]


def serve(cloud: Cloud) -> None:
    options = cloud.conf.controller
    if options.metrics_port:
        registry = CollectorRegistry()
        registry.register(CloudCollector(cloud))
        start_http_server(options.metrics_port, options.metrics_host, registry)
