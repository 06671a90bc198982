"""Protection follows a server through all that Nova does to it, and makes none of it fail."""

import json
import subprocess

import pytest

from consnap_agent.store.verify import verify
from tests.cloud import rig
from tests.functional.rig import open_store


@pytest.fixture(scope="module")
def one(alice, module_tenancy):
    protected = module_tenancy.protected()
    protected.good = alice.point_now(protected.protection, pinned=True)
    yield protected
    report = verify(open_store(rig.store_path(protected.protection)))
    assert report.points and not report.damaged_points and not report.problems


def points_go_on(alice, one):
    """Timed points, from whichever host has the server now."""
    newest = rig.stored_points(one.protection)[-1].id
    rig.wait_for(lambda: rig.stored_points(one.protection)[-1].id > newest + 2, "more points")
    host = one.server.host
    rig.wait_for(
        lambda: rig.admin().api.protections.get(one.protection["id"])["host"] == host, host
    )
    alice.wait_for_status(one.protection, "protecting")


def refusal(alice, one, point=None):
    order = {"protection_id": one.protection["id"], "point_id": (point or one.good)["id"]}
    return rig.refusal(409, alice.api.restores.create, **order)


def comes_back(alice, one):
    alice.restore(one.protection, one.good)
    one.server.wait().assert_at_work(one.pids)


def test_pause_suspend_and_lock(alice, one):
    one.server.damage()
    one.server.act("pause", then="PAUSED")
    alice.restore(one.protection, one.good)
    assert rig.virsh(one.server.host, "domstate", one.server.id) == "paused"
    one.server.act("unpause")
    one.server.assert_at_work(one.pids)

    one.server.act("suspend", then="SUSPENDED")
    alice.wait_for_status(one.protection, "idle")
    assert "resume it first" in refusal(alice, one)
    one.server.act("resume")
    points_go_on(alice, one)

    one.server.act("lock")
    assert "locked" in refusal(alice, one)
    one.server.act("unlock")


def test_a_suspended_protection_takes_no_points_and_still_restores(alice, one):
    alice.api.protections.update(one.protection["id"], suspended=True)
    store = open_store(rig.store_path(one.protection))
    rig.wait_for(lambda: not store.is_being_written(), "the worker to end")
    series = rig.stored_points(one.protection)[-1].series
    assert "no points" in rig.refusal(409, alice.api.points(one.protection["id"]).create)
    one.server.damage()
    comes_back(alice, one)
    assert [point.kind for point in rig.stored_points(one.protection)[-2:]] == [2, 3]
    alice.api.protections.update(one.protection["id"], suspended=False)
    points_go_on(alice, one)
    # Neither the restore nor the next worker has read the whole server again.
    assert rig.stored_points(one.protection)[-1].series == series


def test_a_deleted_protection_leaves_no_tracking_behind(alice, tenancy):
    other = tenancy.protected()

    def is_tracking():
        command = "qemu-monitor-command", other.server.id, '{"execute": "query-consnap"}'
        return json.loads(rig.virsh(other.server.host, *command))["return"]["tracking"]

    assert is_tracking()
    alice.api.protections.delete(other.protection["id"])
    rig.wait_for(lambda: not is_tracking(), "the tracking to end")


def test_port_and_volume_changes(alice, one):
    server, path = one.server, f"/servers/{one.server.id}/os-interface"
    attachment = {"interfaceAttachment": {"net_id": alice.network}}
    port = alice.call("compute", "POST", path, attachment)["interfaceAttachment"]
    points_go_on(alice, one)
    assert f"{port['mac_addr']} has been attached" in refusal(alice, one)
    alice.call("compute", "DELETE", f"{path}/{port['port_id']}")
    rig.wait_for(lambda: len(alice.call("compute", "GET", path)["interfaceAttachments"]) == 1, "it")

    # There is no Cinder here, so libvirt is given what Nova would give it.
    volume = rig.STATE / "volume"
    subprocess.run(["truncate", "-s", "8M", volume], check=True)
    rig.virsh(server.host, "attach-disk", server.id, volume, "vdb", "--serial", "0123-volume")
    points_go_on(alice, one)
    order = {"protection_id": one.protection["id"], "point_id": one.good["id"]}
    failed = alice.wait_for_restore(alice.api.restores.create(**order))
    assert "vdb was absent and is 0123-volume" in failed["reason"]
    rig.virsh(server.host, "detach-disk", server.id, "vdb")
    rig.wait_for(lambda: len(server.definition().findall("devices/disk")) == 1, "the detach")
    comes_back(alice, one)


def test_changed_devices_make_a_running_server_restore_cold_with_an_exact_undo(alice, one):
    server, device = one.server, rig.STATE / "device.xml"
    device.write_text("<controller type='scsi' index='0' model='virtio-scsi'/>")
    rig.virsh(server.host, "attach-device", server.id, device)
    with server.shell() as guest:
        guest.run("echo in memory >/tmp/later")
    done = alice.restore(one.protection, one.good)
    assert done["method"] == "cold"
    server.assert_at_work(one.pids)
    assert alice.wait_for_restore(alice.api.undo(done["id"]))["status"] == "succeeded"
    with server.shell() as guest:
        assert guest.run("cat /tmp/later") == "in memory"
    comes_back(alice, one)


def test_live_migration(alice, one):
    one.server.live_migrate()
    points_go_on(alice, one)
    one.server.damage()
    comes_back(alice, one)


def test_reboot_and_rebuild(alice, one):
    one.server.act("reboot", {"type": "HARD"})
    points_go_on(alice, one)
    one.server.act("rebuild", {"imageRef": alice.image})
    points_go_on(alice, one)
    comes_back(alice, one)


def test_resize_and_cold_migration(alice, admin, one):
    one.server.act("resize", {"flavorRef": "large"}, then="VERIFY_RESIZE")
    points_go_on(alice, one)
    one.server.act("confirmResize")
    assert "resized since the point (ram 256 for 192); resize it to 'small'" in refusal(alice, one)
    large = alice.point_now(one.protection)

    one.server.act("resize", {"flavorRef": "small"}, then="VERIFY_RESIZE")
    one.server.act("confirmResize")
    other = {"compute1": "compute2", "compute2": "compute1"}[one.server.host]
    one.server.act("migrate", {"host": other}, then="VERIFY_RESIZE", by=admin)
    points_go_on(alice, one)
    one.server.act("revertResize")
    points_go_on(alice, one)
    assert "resized" in refusal(alice, one, large)
    comes_back(alice, one)


def test_shelve(alice, one):
    one.server.act("shelve", then="SHELVED_OFFLOADED")
    assert "unshelve it first" in refusal(alice, one)
    assert alice.wait_for_status(one.protection, "idle")["newest_at"]
    one.server.act("unshelve")
    points_go_on(alice, one)
    comes_back(alice, one)
