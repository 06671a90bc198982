"""Instant restores in a cloud, held in the middle until the test lets them go on."""

import os
import signal
from concurrent import futures
from pathlib import Path

import pytest

from consnap_agent.store import pins
from tests.cloud import rig
from tests.cloud.test_faults import last_started
from tests.cloud.test_mixed_disks import (
    MIB,
    assert_refused,
    assert_succeeds,
    assert_wholly,
    fill,
    kill_qemu,
    on_disk,
    one,
    slow_flavor,
    undo,
)
from tests.functional.rig import flip_a_bit
from tests.functional.test_instant import only_in

__all__ = ["one", "slow_flavor"]


HOLD = rig.STATE / "hold-back"


@pytest.fixture(scope="module", autouse=True)
def agents(admin):
    variables, hook = rig.STATE / "etc/agent.env", Path(__file__).with_name("holding_back")
    usual = variables.read_text()
    variables.write_text(f"{usual}PYTHONPATH={hook}\nCONSNAP_HOLD_BACK={HOLD}\n")
    with rig.agents_set(dict.fromkeys(rig.HOSTS, "")):
        yield
        variables.write_text(usual)


@pytest.fixture(autouse=True)
def held():
    HOLD.touch()
    yield
    HOLD.unlink(missing_ok=True)


def begin(alice, one, **more):
    """Return the restore once its guest runs, and the id of its job."""
    restore = alice.api.restores.create(
        protection_id=one.protection["id"], point_id=one.good["id"], instant=True, **more
    )

    def runs():
        now = alice.api.restores.get(restore["id"])
        assert now["status"] == "running", now
        return now["phase"] == "filling" and now

    restore = rig.wait_for(runs, "the guest to run")
    assert restore["instant"] and 0 <= restore["loaded"] < 100 and restore["progress"] >= 60
    return restore, last_started("job", restore["id"])


def assert_unguarded(server):
    rig.wait_for(
        lambda: not list((rig.STATE / server.host / "run/consnap/handover").glob(f"{server.id}*")),
        "the guard to be lifted",
    )
    server.act("reboot", {"type": "HARD"})


@pytest.mark.parametrize("method", ["rewind", "cold"])
def test_in_place_through_the_death_of_its_job(alice, one, method):
    fill(one.server, "new")
    if method == "cold":
        one.server.act("os-stop", then="SHUTOFF")
    restore, job = begin(alice, one)
    os.kill(job, signal.SIGKILL)
    one.server.wait().assert_at_work(one.pids)
    alice.point_now(one.protection)
    assert on_disk(one.server) == {"new"}
    assert alice.api.restores.get(restore["id"])["phase"] == "filling"

    HOLD.unlink()
    done = assert_succeeds(alice, one, restore)
    assert (done["method"], done["loaded"]) == (method, 100)
    alice.wait_for_status(one.protection, "protecting")
    undo(alice, done)
    assert on_disk(one.server) == {"new"}
    alice.restore(one.protection, one.good)


def test_a_qemu_that_dies_meanwhile_does_not_boot_and_the_undo_works(alice, one):
    fill(one.server, "new")
    restore, _ = begin(alice, one)
    kill_qemu(one.server, one.server.host)
    failed = alice.wait_for_restore(restore)
    assert (failed["status"], failed["disks"]) == ("failed", "mixed")
    assert "stopped before all of the point was loaded" in failed["reason"]
    one.server.wait("SHUTOFF")
    assert_refused(one.server, "os-start")
    undo(alice, failed)
    assert_wholly(one, "new")
    assert not list((rig.store_path(one.protection) / "fills").glob("*.json"))
    (undone,) = alice.api.restores.list(protection_id=one.protection["id"], limit=1)
    assert undone["undo_point_id"] is None
    points = alice.api.points(one.protection["id"]).list(pinned=True)
    assert pins.MIXED_DISKS in [point["name"] for point in points]


@pytest.mark.parametrize("method", ["rewind", "cold"])
def test_a_damaged_point_pauses_the_server_and_the_undo_works(alice, tenancy, method):
    one = tenancy.protected()
    with one.server.shell() as guest:
        guest.run("workload noise 2 | dd of=/dev/vda bs=1M seek=32 conv=fsync")
        one.good = alice.point_now(one.protection, pinned=True)
        guest.run(f"workload zero /dev/vda {32 * MIB} {2 * MIB}")
    fill(one.server, "new")
    store, later = rig.store_path(one.protection), alice.point_now(one.protection)
    entries = only_in(store, one.good["id"], later["id"], "virtio-disk0")
    if method == "cold":
        one.server.act("os-stop", then="SHUTOFF")

    restore, _ = begin(alice, one)
    flip_a_bit(store, entries[entries["length"] > 60_000][-1])
    HOLD.unlink()
    failed = alice.wait_for_restore(restore)
    assert (failed["status"], failed["disks"]) == ("failed", "mixed"), failed
    assert "the server is paused" in failed["reason"] and "damaged" in failed["reason"]
    assert rig.virsh(one.server.host, "domstate", one.server.id) == "paused"

    undo(alice, failed)
    assert on_disk(one.server) == {"new"}
    one.server.wait()
    assert_unguarded(one.server)


def test_a_stop_waits_until_all_is_loaded(alice, one):
    alice.restore(one.protection, one.good)
    fill(one.server, "new")
    restore, _ = begin(alice, one)
    alice.call("compute", "POST", f"/servers/{one.server.id}/action", {"os-stop": None})
    one.server.assert_at_work(one.pids)
    assert one.server.show()["OS-EXT-STS:task_state"] == "powering-off"
    HOLD.unlink()
    one.server.wait("SHUTOFF")
    assert alice.wait_for_restore(restore)["status"] == "succeeded"
    assert on_disk(one.server) == {"old"}
    one.server.act("os-start")


def test_a_new_server_with_the_command(alice, one, tenancy):
    words = "consnap", "restore", "create", one.server.id, "--point", one.good["id"], "--instant"
    with futures.ThreadPoolExecutor() as pool:
        command = pool.submit(alice.openstack, *words, "--new-server", "copy", "--wait")
        try:
            restore = rig.wait_for(
                lambda: next(
                    (r for r in alice.api.restores.list() if r["phase"] == "filling"), None
                ),
                "the guest to run",
            )
            copy = tenancy.adopt(restore["server_id"]).wait()
            copy.assert_at_work(one.pids)
        finally:
            HOLD.unlink()
    result = command.result()
    assert "filling: the server runs, with" in result.stderr and "plain" not in result.stderr
    copy.assert_at_work(one.pids)
    assert on_disk(copy) == {"old"}
    assert not list((rig.store_path(one.protection) / "fills").glob("*.json"))
    assert_unguarded(copy)

    refused = alice.openstack(*words, "--new-volume", "v", "--disk", "vda", status=1)
    assert "only a server can be restored that way" in refused.stderr


def test_a_point_of_another_pool_in_place(alice, admin, tenancy):
    with rig.pools("instant1", "instant2"):
        one = tenancy.protected()
        fill(one.server, "old")
        one.good = alice.point_now(one.protection, pinned=True)
        one.server.live_migrate()
        fill(one.server, "new")
        alice.point_now(one.protection)

        restore, job = begin(alice, one)
        os.kill(job, signal.SIGKILL)
        one.server.wait().assert_at_work(one.pids)
        HOLD.unlink()
        done = assert_succeeds(alice, one, restore)
        alice.point_now(one.protection)
        undo(alice, done)
        assert_wholly(one, "new")
        alice.api.protections.delete(one.protection["id"])
        rig.wait_for(
            lambda: not list(alice.api.protections.list(server_id=one.server.id)), "its deletion"
        )
