"""Killing each part of the service, and a whole host."""

import contextlib
import os
import re
import signal
from pathlib import Path

import pytest

from consnap_agent.store.verify import verify
from nova_consnap.osc.client import ApiError
from tests.cloud import rig
from tests.cloud.rig import AGENTS, CONTROLLERS
from tests.guest.vm import wait_for


@pytest.fixture(scope="module")
def pair(alice, module_tenancy):
    """One server that is only protected, and one that is restored."""
    servers = module_tenancy.server(), module_tenancy.server()
    watched, restored = map(module_tenancy.protected, servers)
    restored.good = alice.point_now(restored.protection, pinned=True)
    return watched, restored


def wait_for_more_points(protection):
    newest = rig.stored_points(protection)[-1].id
    rig.wait_for(lambda: rig.stored_points(protection)[-1].id > newest + 3, "more points")


def assert_sound(protection, earlier):
    def placeless(points):
        """Reclamation may move a point's map at any time."""
        return {point._replace(map_file=0, map_offset=0) for point in points}

    assert placeless(earlier) <= placeless(rig.stored_points(protection))
    report = verify(rig.open_store(protection))
    assert not report.damaged_points and not report.problems


def wait_for_the_service(user):
    def answers():
        with contextlib.suppress(ApiError):
            return all(each["state"] == "up" for each in rig.admin().api.services.list())

    rig.wait_for(answers, "the service")


def crash(server):
    rig.virsh(server.host, "destroy", server.id)


def start_cold_restore(alice, restored):
    """Return once the agent has made its offer, which is about halfway."""
    offer = rig.STATE / f"{restored.server.host}/run/consnap/handover/{restored.server.id}.json"
    order = {"protection_id": restored.protection["id"], "point_id": restored.good["id"]}

    def accepted():
        # Nova notices that the server is off, and is busy with that for a moment.
        with contextlib.suppress(ApiError):
            return alice.api.restores.create(**order)

    restore = rig.wait_for(accepted, "the restore to be accepted")
    assert "another restore" in rig.refusal(409, alice.api.restores.create, **order)
    wait_for(offer.exists, "the offer", rig.PATIENCE)
    return restore, offer


@contextlib.contextmanager
def frozen(*pids):
    with contextlib.ExitStack() as thaw:
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
            thaw.callback(os.kill, pid, signal.SIGCONT)
        yield


@pytest.mark.parametrize(
    "victims",
    [["consnap-api"], CONTROLLERS, AGENTS, ["rabbitmq"], ["mariadb"]],
    ids=lambda names: names[0].rstrip("1"),
)
def test_a_kill_loses_no_point_and_leaves_no_restore_stuck(alice, pair, victims):
    watched, restored = pair
    earlier = [rig.stored_points(each.protection) for each in pair]
    if victims in (["rabbitmq"], ["mariadb"]):
        # Nova may never finish a task that loses these midway, so it must have none: neither the
        # stop that follows a crash, nor the reboot that a controller is about to ask for.
        restored.server.act("os-stop", then="SHUTOFF")
        waiting = map(rig.pid_of, CONTROLLERS)
    else:
        crash(restored.server)
        waiting = []
    restore, _ = start_cold_restore(alice, restored)
    with frozen(*waiting):
        rig.services("kill", *victims)
    try:
        if victims != AGENTS:
            wait_for_more_points(watched.protection)
    finally:
        rig.services("start", *victims)
    wait_for_the_service(alice)

    assert alice.wait_for_restore(restore)["status"] == "succeeded"
    restored.server.wait().assert_at_work(restored.pids)
    for each, points in zip(pair, earlier, strict=True):
        wait_for_more_points(each.protection)
        assert_sound(each.protection, points)
    if victims != AGENTS:
        assert not any(
            p.gap_ms > 5000 for p in rig.stored_points(watched.protection)[len(earlier[0]) :]
        )


def last_started(what, subject):
    """Return the id of the agents' latest process for a restore or a store."""
    lines = sorted(line for name in AGENTS for line in rig.log(name).splitlines())
    return int(re.findall(rf"Started {what} (\d+) for .*{subject}", "\n".join(lines))[-1])


def test_a_killed_worker_and_a_job_killed_while_it_loads_are_started_again(alice, pair):
    watched, restored = pair
    os.kill(last_started("worker", watched.protection["id"]), signal.SIGKILL)
    crash(restored.server)
    restore, offer = start_cold_restore(alice, restored)
    job = last_started("job", restore["id"])
    while '"state": "open"' in offer.read_text():
        pass
    os.kill(job, signal.SIGKILL)
    assert alice.wait_for_restore(restore)["status"] == "succeeded"
    assert last_started("job", restore["id"]) != job
    restored.server.assert_at_work(restored.pids)
    wait_for_more_points(watched.protection)


def test_an_agent_starts_protects_and_thins_with_no_controller(alice, pair, tenancy):
    watched, _ = pair
    old, store = watched.protection["policy_id"], rig.open_store(watched.protection)
    cap = store.size() + 3_000_000
    policy = tenancy.policy(interval="100ms", retention="all:5s", max_size=cap)
    rig.services("stop", *AGENTS)
    alice.api.protections.update(watched.protection["id"], policy_id=policy["id"])
    tenancy.stack.callback(alice.api.protections.update, watched.protection["id"], policy_id=old)
    rig.services("start", *AGENTS)
    state = rig.STATE / f"{watched.server.host}/consnap/assignments.json"
    rig.wait_for(lambda: policy["id"] in state.read_text(), "the policy to arrive")

    rig.services("kill", *CONTROLLERS, *AGENTS)
    try:
        rig.services("start", *AGENTS)
        wait_for_more_points(watched.protection)
        mark = rig.stored_points(watched.protection)[-1].id

        def is_thinned():
            # A controller may have made much room before it was killed.
            guest.run("workload noise 4 >/tmp/bulk")
            return rig.stored_points(watched.protection)[0].id > mark

        with watched.server.shell() as guest:
            rig.wait_for(is_thinned, "the thinning")
    finally:
        rig.services("start", *CONTROLLERS)
    wait_for_the_service(alice)


def test_the_catalogue_is_rebuilt_from_the_stores(alice, pair):
    def listed():
        keys = ("id", "name", "server_id", "policy_id", "policy_name", "created_at", "max_size")
        found = alice.api.protections.list()
        return [{key: each[key] for key in keys} for each in found if each["status"] != "deleting"]

    before = listed()
    with rig.without_the_database():
        assert "out of date" in rig.manage("consnap-status", "upgrade", "check", status=2).stdout
        assert "db sync" in rig.manage("consnap-controller", status=1).stderr
    assert listed() == []

    assert "from 1 pools" in rig.manage("consnap-manage", "catalogue", "rebuild").stdout
    assert listed() == before
    for each in pair:
        alice.wait_for_status(each.protection, "protecting")
    pair[1].server.damage()
    alice.restore(pair[1].protection, pair[1].good)
    pair[1].server.assert_at_work(pair[1].pids)


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except OSError:
        return True


def test_a_dead_hosts_history_restores_on_another_and_its_writer_is_fenced(alice, admin, pair):
    """The host hangs rather than ends, so its worker keeps its lock and its guest runs on."""
    _, lost = pair
    host, protection = lost.server.host, lost.protection
    alice.point_now(protection)
    worker = last_started("worker", protection["id"])
    with contextlib.ExitStack() as revive:
        revive.callback(wait_for_the_service, alice)
        revive.callback(rig.services, "start", f"nova-{host}")
        revive.enter_context(frozen(rig.pid_of(f"consnap-agent{host[-1]}"), worker))
        rig.services("kill", f"nova-{host}")
        earlier = rig.stored_points(protection)
        alice.wait_for_status(protection, "unknown")
        order = {"protection_id": protection["id"], "point_id": lost.good["id"]}
        assert "is down" in rig.refusal(409, alice.api.restores.create, **order)
        rig.wait_until_nova_misses(host)
        lost.server.act("evacuate", {}, then="SHUTOFF", by=admin)
        assert alice.restore(protection, lost.good)["method"] == "cold"
        assert lost.server.host != host
        lost.server.assert_at_work(lost.pids)
        wait_for_more_points(protection)

        # Only the worker wakes, so nothing but the store can tell it that it is out.
        os.kill(worker, signal.SIGCONT)
        rig.wait_for(lambda: has_ended(worker), "the old worker to give up")
    wait_for_more_points(protection)
    assert_sound(protection, earlier)
    assert alice.wait_for_status(protection, "protecting")
    lost.server.damage()
    alice.restore(protection, lost.good)
    lost.server.assert_at_work(lost.pids)
