"""What the operator sees and relies on."""

import contextlib
import json
import os
import re
import secrets
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import kombu
import pytest
import requests
import sqlalchemy as sa
from prometheus_client.parser import text_string_to_metric_families

from consnap_agent.store import names
from nova_consnap import conf as controller_conf
from nova_consnap.controller import quotas
from nova_consnap.db import tables
from nova_consnap.db.database import Database
from tests.cloud import rig
from tests.functional.rig import flip_a_bit, open_store


@pytest.fixture(scope="module")
def one(module_tenancy):
    return module_tenancy.protected(interval="200ms", retention="all:3s,2s:1h")


def test_the_agent_is_not_root_and_cannot_open_userfaultfd_by_itself(admin, one):
    status = Path(f"/proc/{rig.pid_of('consnap-agent1')}/status").read_text()
    assert re.search(r"Uid:\s+(\d+)", status)[1] != "0"
    assert Path("/dev/userfaultfd").stat().st_mode & 0o077 == 0
    assert Path("/proc/sys/vm/unprivileged_userfaultfd").read_text() == "0\n"
    able = ("libvirt", "userfaultfd", "driver", "transfer", "files", "encryption", "copies")
    abilities = dict.fromkeys(able, True) | {"engine": "auto"}
    assert [each["abilities"] for each in admin.api.services.list()] == [abilities] * 2


def test_the_controller_has_the_history_thinned(alice, one):
    def is_thinned():
        ids = [point["id"] for point in alice.api.points(one.protection["id"]).list(limit=3)]
        return len(ids) == 3 and ids[2] > ids[1] + 1

    rig.wait_for(is_thinned, "reclamation")
    oldest = next(alice.api.points(one.protection["id"]).list(limit=1))
    one.server.damage()
    alice.restore(one.protection, oldest)
    one.server.assert_at_work(one.pids)


def test_health_metrics_and_the_upgrade_check(alice, one):
    assert requests.get(f"{alice.url}/healthcheck", timeout=30).json() == {"status": "ok"}
    text = requests.get("http://127.0.0.1:9791/metrics", timeout=30).text
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert samples["consnap_agent_up", "compute2"] == 1
    assert samples["consnap_interval_seconds", alice.project_id, one.protection["id"]] == 0.2
    assert samples["consnap_history_bytes", alice.project_id, one.protection["id"]] > 10**6
    assert rig.manage("consnap-status", "upgrade", "check").stdout.count("Success") == 4


def test_the_wsgi_module_serves_the_api(admin):
    program = (
        "from werkzeug.test import Client; from nova_consnap.wsgi.api import application; "
        "print(Client(application).get('/healthcheck').text)"
    )
    environment = os.environ | {"OS_CONSNAP_CONFIG_DIR": str(rig.STATE / "etc")}
    assert '"ok"' in rig.run(sys.executable, "-c", program, env=environment).stdout


def test_a_damaged_point_is_refused_before_a_stopped_server_is_started(alice, one):
    path = rig.store_path(one.protection)
    store = open_store(path)
    # The lock keeps reclamation from moving the data into a pack.
    with store.backend.lock(names.RECLAIM_LOCK, wait=True), contextlib.ExitStack() as mend:
        os.chown(path / names.RECLAIM_LOCK, path.stat().st_uid, -1)
        with one.server.shell() as guest:
            guest.run("workload noise 1 | dd of=/dev/vda bs=1M seek=9 conv=fsync")
        point = alice.point_now(one.protection, pinned=True)
        one.server.act("os-stop", then="SHUTOFF")
        with store.reading() as history:
            record = history.point(point["id"])
            shape, state = history.shape(record), history.state(record)
        entry = state[shape.spans[shape.of_kind("disk")[0]]][9 * 16]
        flip_a_bit(path, entry)
        mend.callback(flip_a_bit, path, entry)
        order = {"protection_id": one.protection["id"], "point_id": point["id"]}
        failed = alice.wait_for_restore(alice.api.restores.create(**order))
        assert "cannot be restored" in failed["reason"] and "`" not in failed["reason"]
        assert one.server.show()["status"] == "SHUTOFF"
    alice.restore(one.protection, point)
    one.server.assert_at_work(one.pids)


def notifications():
    """Take those that have come since the last time."""
    url = re.search("transport_url = rabbit(.*)", (rig.STATE / "etc/consnap.conf").read_text())[1]
    events = []
    with kombu.Connection(f"amqp{url}") as connection:
        while message := connection.default_channel.basic_get("consnap.info", no_ack=True):
            events.append(json.loads(json.loads(message.body)["oslo.message"]))
            assert "token" not in json.dumps(events[-1])
    return events


def test_notifications_tell_of_changes_and_carry_no_token(alice, one):
    done = alice.restore(one.protection, alice.point_now(one.protection))
    events = set()

    def has_ended():
        for event in notifications():
            if one.protection["id"] in json.dumps(event["payload"]):
                events.add((event["event_type"], event["payload"].get("restore", {}).get("id")))
        return ("consnap.restore.end", done["id"]) in events

    rig.wait_for(has_ended, "the restore's notification")
    kinds = {"protection.create", "protection.status", "point.create", "restore.start"}
    assert {f"consnap.{kind}" for kind in kinds} <= {kind for kind, _ in events}


def test_a_server_that_moves_to_another_pool_keeps_its_earlier_points(alice, admin, one, tenancy):
    early, source = alice.point_now(one.protection, pinned=True), one.server.host
    number = {"compute1": 2, "compute2": 1}[source]
    override = rig.STATE / f"etc/consnap-agent{number}.conf.d/pool.conf"
    memory = rig.STATE / f"compute{number}/consnap/pool.json"

    def change_pool(text):
        rig.services("stop", f"consnap-agent{number}")
        override.write_text(text)
        memory.unlink()
        rig.services("start", f"consnap-agent{number}")
        pools = 2 if text else 1
        rig.wait_for(lambda: len({s["pool_id"] for s in admin.api.services.list()}) == pools, "it")

    def delete_protection():
        alice.api.protections.delete(one.protection["id"])
        rig.wait_for(lambda: not list(alice.api.protections.list(server_id=one.server.id)), "it")

    change_pool(f"[agent]\nstore_root = {rig.STATE}/host/consnap/own\n")
    tenancy.stack.callback(change_pool, "")
    tenancy.stack.callback(delete_protection)
    one.server.act("os-migrateLive", {"host": None, "block_migration": "auto"}, by=admin)
    late = alice.point_now(one.protection, pinned=True)
    assert late["id"] > 10**12
    pinned = [point["id"] for point in alice.api.points(one.protection["id"]).list(pinned=True)]
    assert pinned[-2:] == [early["id"], late["id"]]

    one.server.damage()
    alice.restore(one.protection, late)
    one.server.assert_at_work(one.pids)


def test_two_controllers_that_insert_the_same_first_row_both_get_through(admin):
    """Both find no row, and so each insert waits for the other's lock on the gap."""
    conf = controller_conf.parse(controller_conf.create(), rig.CONFIGURATION)
    database, project_id, both = Database(conf), secrets.token_hex(16), threading.Barrier(2)
    inserts = []

    @sa.event.listens_for(database.engine, "before_cursor_execute")
    def meet(connection, cursor, statement, *rest):
        if statement.startswith("INSERT"):
            inserts.append(statement)
            if len(inserts) <= 2:
                both.wait(rig.PATIENCE)

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(database.write, [lambda db: quotas.lock(db, project_id)] * 2))
    with database.transaction() as db:
        row = db.execute(tables.quotas.select().filter_by(project_id=project_id)).one()
        db.execute(tables.quotas.delete().filter_by(project_id=project_id))
    assert row.changes == 2
