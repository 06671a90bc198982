"""The pool on CephFS, which each host mounts for itself."""

import contextlib
import os

import pytest

from consnap_agent.errors import StoreInUse
from tests.cloud import rig, test_faults
from tests.cloud.test_faults import pair  # noqa: F401

MOUNTS = "ceph-fuse", "ceph-fuse1", "ceph-fuse2"


@pytest.fixture(scope="module", autouse=True)
def on_cephfs(admin):
    rig.services("start", "ceph-mds")
    rig.services("start", *MOUNTS)
    with rig.pools("cephfs/stores", "cephfs/stores"):
        yield
    rig.services("stop", *MOUNTS)


def test_a_dead_host_is_fenced(alice, admin, pair):  # noqa: F811
    """The guest that is left on it shares its disk with the new one, and so must not write."""
    _, lost = pair
    with lost.server.shell() as guest:
        guest.run(f"kill -STOP {lost.pids[-1]} && sync")
    test_faults.test_a_dead_hosts_history_restores_on_another_and_its_writer_is_fenced(
        alice, admin, pair
    )


def test_one_hosts_lock_keeps_out_a_writer_on_another(pair):  # noqa: F811
    watched, _ = pair
    with pytest.raises(StoreInUse):
        rig.open_store(watched.protection).check_writable()


def test_a_host_whose_mount_is_dead_too_is_taken_over_once_ceph_misses_it(alice, admin, pair):  # noqa: F811
    """Its client holds the files until its session times out."""
    lost, _ = pair
    host, protection = lost.server.host, lost.protection
    good, earlier = alice.point_now(protection, pinned=True), rig.stored_points(protection)
    services = f"ceph-fuse{host[-1]}", f"consnap-agent{host[-1]}", f"nova-{host}"
    with contextlib.ExitStack() as revive:
        revive.callback(test_faults.wait_for_the_service, alice)
        for name in reversed(services):
            revive.callback(rig.services, "start", name)
        rig.services("kill", *services)
        with contextlib.suppress(ProcessLookupError):
            os.kill(test_faults.last_started("worker", protection["id"]), 9)
        rig.virsh(host, "destroy", lost.server.id)
        rig.wait_until_nova_misses(host)
        lost.server.act("evacuate", {}, then="SHUTOFF", by=admin)

        def accepted():
            with contextlib.suppress(rig.ApiError):
                return alice.api.restores.create(
                    protection_id=protection["id"], point_id=good["id"]
                )

        done = alice.wait_for_restore(rig.wait_for(accepted, "the pool to answer"))
        assert done["status"] == "succeeded", done
        lost.server.assert_at_work(lost.pids)
        test_faults.wait_for_more_points(protection)
    test_faults.assert_sound(protection, earlier)
