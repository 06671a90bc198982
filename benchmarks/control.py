"""The control plane under a large cloud: the real API, controller, MariaDB and RabbitMQ."""

import collections
import random
import time
import uuid
from collections.abc import Callable

import numpy as np
import sqlalchemy as sa

from benchmarks import cloud
from benchmarks.measuring import cpu_shares, proc_field, seconds_of
from benchmarks.results import MB, Effort, Results, Row
from benchmarks.simulated_hosts import REPORT_SECONDS, Fleet, Host
from consnap_agent.service import messages
from consnap_agent.units import SECOND
from nova_consnap import conf
from nova_consnap.db import tables
from nova_consnap.db.database import Database, new_id
from tests.cloud import rig

PER_HOST = 10
_SIZES = (100, 1000)
_PROJECTS = 100
_RECLAIM_SECONDS = 300
# They would only take from the two cores.
_UNUSED = [
    *("glance", "placement", "neutron-api", "neutron-rpc", "consnap-controller2"),
    "horizon",
    *("nova-api", "nova-conductor", "nova-scheduler"),
    *(f"{name}{n}" for name in ("consnap-agent", "nova-compute", "neutron-agent") for n in "12"),
    *(f"{name}{n}" for name in ("vswitchd", "ovsdb", "libvirtd") for n in "12"),
]


def _fill(database: Database, hosts: list[Host], policies: dict[str, str], tenant: str) -> None:
    """Rows as `protection create` leaves them, which would need as many servers in Nova.

    The tenant has a hundredth of them, under its own policy. All others have the public one.
    """
    dice, now, protections, stores = random.Random(1), time.time_ns(), [], []
    for number in range(len(hosts) * PER_HOST):
        id, host, is_tenants = new_id(), hosts[number // PER_HOST], not number % _PROJECTS
        server, store = str(uuid.uuid4()), messages.store_name(id, 0)
        protections.append(
            {"id": id, "server_id": server, "held_server_id": server, "name": f"server-{number}"}
            | {"project_id": tenant if is_tenants else f"project-{number % _PROJECTS}"}
            | {"policy_id": policies["own" if is_tenants else "public"], "generation": 1}
            | {"suspended": False, "server_deleted": False, "host": host.name, "store": store}
            | {"details": {"networks": {}, "security_groups": []}, "created_at": now}
        )
        stores.append(
            {"name": store, "protection_id": id, "number": 0, "pool_id": host.pool_id}
            | {"reclaimed_at": now - dice.randrange(_RECLAIM_SECONDS) * SECOND}
            | {"state": "protecting"}
        )
    with database.transaction() as db:
        db.execute(tables.protections.insert(), protections)
        db.execute(tables.stores.insert(), stores)


def _has_caught_up(database: Database) -> bool:
    services = tables.services.c
    with database.transaction() as db:
        return db.scalar(sa.select(sa.func.max(services.seen_at - services.sent_at))) < 2 * SECOND


def _latencies(request: Callable[[], object]) -> list[float]:
    """At random moments, so that they meet the reports and the scheduler as a user would."""
    dice, found = random.Random(1), []
    for _ in range(200):
        time.sleep(dice.uniform(0, 0.1))
        found.append(seconds_of(request) * 1000)
    return found


def _delivery(fleet: Fleet, user: rig.User, policy_id: str) -> list[float]:
    """From before the request until the last host that uses the policy has it."""
    found = []
    for seconds in range(2, 7):
        revision = max(known for id, known in fleet.arrivals if id == policy_id)
        users, started = len(fleet.arrivals[policy_id, revision]), time.monotonic()
        user.api.policies.update(policy_id, interval=f"{seconds}s")
        key = policy_id, revision + 1
        rig.wait_for(lambda k=key, n=users: len(fleet.arrivals.get(k, ())) == n, "the policy")
        found.append(max(fleet.arrivals[key].values()) - started)
        time.sleep(1)
    return found


def _measure(count: int) -> dict[str, object]:
    config = conf.parse(conf.create(), [], [str(rig.STATE / "etc/consnap.conf")])
    database, admin, alice = Database(config), rig.admin(), rig.User("alice")
    values = {"name": str(count), "interval": "1s", "retention": "all:1h"}
    policies = {
        "own": alice.api.policies.create(**values)["id"],
        "public": admin.api.policies.create(**values, is_public=True)["id"],
    }
    rig.services("kill", "consnap-controller1")
    with database.transaction() as db:
        for table in (tables.leases, tables.stores, tables.protections, tables.services):
            db.execute(table.delete())
    fleet = Fleet(config, (f"host-{count}-{number}" for number in range(count)))
    _fill(database, fleet.hosts, policies, alice.project_id)
    rig.services("start", "consnap-controller1")

    def listing(user: rig.User, query: str) -> Callable[[], object]:
        return lambda: user.session.get(f"{user.url}/v1/protections?{query}").json()

    with fleet:
        rig.wait_for(lambda: all(host.assignments for host in fleet.hosts), "the assignments")
        # All hosts have just joined at once, and what is measured is the steady state.
        time.sleep(REPORT_SECONDS)
        rig.wait_for(lambda: _has_caught_up(database), "the reports' queue to empty", 600)
        pids = [rig.pid_of(name) for name in ("consnap-controller1", "mariadb", "rabbitmq")]
        pids[2] = int(rig.run("pgrep", "--pgroup", pids[2], "beam").stdout)
        before, seconds = (fleet.reports, fleet.reclamations), 3 * REPORT_SECONDS
        shares = cpu_shares(seconds, *pids)
        result = {
            "cpu": shares,
            "reports": (fleet.reports - before[0]) / seconds,
            "reclamations": (fleet.reclamations - before[1]) / seconds,
            "memory": proc_field(pids[0], "status", "VmRSS"),
            "a tenant's": _latencies(listing(alice, "limit=100")),
            "every project's": _latencies(listing(admin, "limit=100&all_projects=true")),
            "own": _delivery(fleet, alice, policies["own"]),
            "public": _delivery(fleet, admin, policies["public"]),
        }
        listed = admin.api.protections.list(all_projects=True)
        statuses = collections.Counter(each["status"] for each in listed)
        assert statuses == {"protecting": count * PER_HOST}, statuses
    return result


def _measure_both() -> list[dict[str, object]]:
    rig.services("kill", *_UNUSED)
    with open(rig.STATE / "etc/consnap.conf", "a") as file:
        file.write(f"[reclamation]\nperiod = {_RECLAIM_SECONDS}\nlease = 120\n")
    return [_measure(count) for count in _SIZES]


def run(effort: Effort) -> Results:
    small, large = measured = cloud.measure_inside(effort.folder, __name__)

    rows = []
    for count, found in zip(_SIZES, measured, strict=True):
        hosts = f"{count:,} hosts:"
        for whose in ("a tenant's", "every project's"):
            rows.append(Row(f"{hosts} a page of {whose} protections, ms", found[whose]))
            rows.append(Row("Its p95", np.percentile(found[whose], 95), 100))
        rows += [
            Row(f"{hosts} a tenant's policy reaches its {count // 10} hosts, s", found["own"], 2),
            Row(f"{hosts} a public policy reaches all, s", found["public"], 2),
            Row(f"{hosts} reports a second", found["reports"]),
            Row(f"{hosts} reclamations a second", found["reclamations"]),
            Row(f"{hosts} the controller's CPU, % of a core", 100 * found["cpu"][0]),
            Row(f"{hosts} with MariaDB's and RabbitMQ's", 100 * sum(found["cpu"])),
            Row(f"{hosts} the controller's memory, MB", found["memory"] / MB),
        ]
    growth = sum(large["cpu"]) / sum(small["cpu"])
    return [*rows, Row("CPU of all three at 1,000 hosts, over that at 100", growth, 10)]


if __name__ == "__main__":
    cloud.report(_measure_both)
