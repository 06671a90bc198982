"""Instant restores in a cloud, with a disk that is slow enough to catch them in the middle."""

import os
import signal

import pytest

from tests.cloud import rig
from tests.cloud.test_faults import last_started
from tests.cloud.test_mixed_disks import (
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

__all__ = ["one", "slow_flavor"]


def begin(alice, one, **more):
    """Return the restore once its guest runs, and the id of its job, which is held."""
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
    assert "new" in on_disk(one.server)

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


def test_a_stop_waits_until_all_is_loaded(alice, one):
    alice.restore(one.protection, one.good)
    fill(one.server, "new")
    restore, _ = begin(alice, one)
    one.server.act("os-stop", then="SHUTOFF")
    assert alice.wait_for_restore(restore)["status"] == "succeeded"
    assert on_disk(one.server) == {"old"}
    one.server.act("os-start")


def test_a_new_server_with_the_command(alice, one, tenancy):
    words = "consnap", "restore", "create", one.server.id, "--point", one.good["id"], "--instant"
    result = alice.openstack(*words, "--new-server", "copy", "--wait", "-fvalue", "-cserver_id")
    copy = tenancy.adopt(result.stdout.strip()).wait()
    assert "filling: the server runs, with" in result.stderr and "plain" not in result.stderr
    copy.assert_at_work(one.pids)
    assert on_disk(copy) == {"old"}
    assert not list((rig.store_path(one.protection) / "fills").glob("*.json"))
    assert_unguarded(copy)

    refused = alice.openstack(*words, "--new-volume", "v", "--disk", "vda", status=1)
    assert "only a server can be restored that way" in refused.stderr
