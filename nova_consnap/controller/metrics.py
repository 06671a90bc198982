"""Metrics for Prometheus. They come from the database, so each controller gives the same."""

import collections
import time
from collections.abc import Iterator

import sqlalchemy as sa
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from consnap_agent.units import SECOND
from nova_consnap.controller import scheduling, views
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.protections import WITH_POLICY_AND_AGENT
from nova_consnap.db.tables import leases, restores, services, stores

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
    by_name, sizes, newest = {}, collections.Counter[str](), collections.Counter[str]()
    for store in db.execute(stores.select()):
        by_name[store.name] = store
        sizes[store.protection_id] += store.size
        newest[store.protection_id] = max(newest[store.protection_id], store.newest_at or 0)

    counts = collections.Counter[str]()
    for row in db.execute(WITH_POLICY_AND_AGENT):
        labels, current = [row.id, row.project_id], by_name.get(row.store)
        status = views.status(row, current)[0]
        counts[status] += 1
        interval.add_metric(labels, row.interval / SECOND)
        size.add_metric(labels, sizes[row.id])
        cap.add_metric(labels, row.max_size)
        # Of an agent that has gone silent, its last word counts.
        last_known = current.state if current and status == "unknown" else status
        if last_known not in _AT_REST:
            age.add_metric(labels, (time.time_ns() - (newest[row.id] or row.created_at)) / SECOND)
    for status, count in counts.items():
        statuses.add_metric([status], count)
    yield from (statuses, age, interval, size, cap)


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
        yield from (phases, work)

    def collect(self) -> list[GaugeMetricFamily]:
        with self._cloud.db.transaction() as db:
            return [*_of_protections(db), *_of_agents(db), *self._of_work(db)]


def serve(cloud: Cloud) -> None:
    options = cloud.conf.controller
    if options.metrics_port:
        registry = CollectorRegistry()
        registry.register(CloudCollector(cloud))
        start_http_server(options.metrics_port, options.metrics_host, registry)
