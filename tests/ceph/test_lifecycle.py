"""Protection follows a server in Ceph through what Nova and Cinder do to it."""

import time

import pytest

from consnap_agent.store.verify import verify
from tests.ceph import volumes
from tests.ceph.volumes import CINDER, Volume
from tests.cloud import rig
from tests.cloud.test_lifecycle import comes_back, points_go_on, refusal


@pytest.fixture(scope="module")
def one(alice, module_tenancy):
    """Nova's own root disk and a config drive, both in RBD, and a volume."""
    data = Volume.create(alice)
    server = module_tenancy.server(config_drive=True).wait()
    protected = module_tenancy.protected(server)
    protected.data = data.attach(server)
    volumes.write(server, "vdb", "kept")
    protected.good = alice.point_now(protected.protection, pinned=True)
    yield protected
    report = verify(rig.open_store(protected.protection))
    assert report.points and not report.damaged_points and not report.problems


def is_damaged_and_comes_back(alice, one):
    one.server.damage()
    volumes.write(one.server, "vdb", "spoilt")
    comes_back(alice, one)
    assert volumes.read(one.server, "vdb") == "kept"


def test_detach_and_attach(alice, one):
    one.data.detach(one.server)
    points_go_on(alice, one)
    assert f"volume {one.data.id} has been detached" in refusal(alice, one)
    one.data.attach(one.server)
    points_go_on(alice, one)
    is_damaged_and_comes_back(alice, one)


def test_snapshots_of_cinder_and_nova(alice, one):
    wanted = {"snapshot": {"volume_id": one.data.id, "force": True}}
    path = f"/snapshots/{alice.call(CINDER, 'POST', '/snapshots', wanted)['snapshot']['id']}"
    rig.wait_for(lambda: alice.call(CINDER, "GET", path)["snapshot"]["status"] == "available", "it")
    one.server.act("createImage", {"name": "snapshot"})
    points_go_on(alice, one)
    is_damaged_and_comes_back(alice, one)


def test_a_volume_that_has_grown_is_restored_and_the_undo_has_all_of_it(alice, one):
    one.data.extend(2)
    with one.server.shell() as guest:
        rig.wait_for(lambda: guest.run("cat /sys/block/vdb/size") == str(2**22), "the new size")
    volumes.write(one.server, "vdb", "beyond", 1500)
    done = alice.restore(one.protection, one.good)
    assert done["method"] == "rewind"
    one.server.assert_at_work(one.pids)
    points_go_on(alice, one)
    assert alice.wait_for_restore(alice.api.undo(done["id"]))["status"] == "succeeded"
    assert volumes.read(one.server, "vdb", 1500) == "beyond"

    one.server.act("os-stop", then="SHUTOFF")
    assert alice.restore(one.protection, one.good)["method"] == "cold"
    one.server.wait().assert_at_work(one.pids)
    with one.server.shell() as guest:
        assert guest.run("cat /sys/block/vdb/size") == str(2**21)
    one.server.act("reboot", {"type": "HARD"})
    assert [volumes.read(one.server, "vdb", place) for place in (8, 1500)] == ["kept", ""]
    comes_back(alice, one)


def test_live_migration(alice, one):
    one.server.live_migrate()
    points_go_on(alice, one)
    is_damaged_and_comes_back(alice, one)


def test_while_ceph_is_down_the_guest_runs_and_the_status_tells(alice, one):
    rig.services("kill", "ceph-osd")
    try:
        status = rig.wait_for(
            lambda: (now := alice.api.protections.get(one.protection["id"]))["reason"] and now,
            "a reason",
        )
        assert status["status"] != "protecting" and "disk" in status["reason"], status
        order = {"protection_id": one.protection["id"], "point_id": one.good["id"]}
        failed = alice.wait_for_restore(alice.api.restores.create(**order))
        assert (failed["status"], failed["disks"]) == ("failed", "unchanged"), failed
        assert "disk" in failed["reason"].partition(". The server's")[0], failed
        with one.server.shell() as guest:
            assert guest.run("sleep 2; cat /tmp/file") == "precious"
    finally:
        rig.services("start", "ceph-osd")
    points_go_on(alice, one)
    after = alice.point_now(one.protection)
    one.server.damage()
    alice.restore(one.protection, after)
    one.server.assert_at_work(one.pids)


def test_ceph_down_while_a_rewind_writes_only_holds_it_up(alice, tenancy):
    slow = volumes.new_type(write_bytes_sec=str(2**20))["id"]
    server = tenancy.server().wait()
    data = Volume.create(alice, volume_type=slow).attach(server)
    one, places = tenancy.protected(server), range(8, 16)

    def fill(word):
        with server.shell() as guest:
            guest.run(
                f"(yes {word} || true) | "
                "dd of=/dev/vdb bs=1M seek=8 count=8 iflag=fullblock conv=fsync"
            )
        return alice.point_now(one.protection, pinned=True)

    def in_ceph():
        image, copy = f"rbd:volumes/volume-{data.id}", rig.STATE / "volume.raw"
        rig.run("qemu-img", "dd", "-O", "raw", f"if={image}", f"of={copy}", "bs=1M", "count=16")
        return {copy.read_bytes()[place * 2**20 :][:3] for place in places}

    good, _ = fill("old"), fill("new")
    restore = alice.api.restores.create(protection_id=one.protection["id"], point_id=good["id"])
    assert rig.wait_for(lambda: b"old" in (found := in_ceph()) and found, "bytes") != {b"old"}
    rig.services("kill", "ceph-osd")
    try:
        time.sleep(15)
        now = alice.api.restores.get(restore["id"])
        assert (now["status"], now["disks"]) == ("running", "mixed"), now
    finally:
        rig.services("start", "ceph-osd")
    done = alice.wait_for_restore(restore)
    assert (done["status"], in_ceph()) == ("succeeded", {b"old"}), done
    server.wait().assert_at_work(one.pids)


def test_evacuation(alice, admin, one):
    host = one.server.host
    rig.services("kill", f"nova-{host}", f"consnap-agent{host[-1]}")
    try:
        rig.virsh(host, "destroy", one.server.id)
        rig.wait_until_nova_misses(host)
        one.server.act("evacuate", {}, then="SHUTOFF", by=admin)
        assert alice.restore(one.protection, one.good)["method"] == "cold"
    finally:
        rig.services("start", f"nova-{host}", f"consnap-agent{host[-1]}")
    one.server.wait().assert_at_work(one.pids)
    assert volumes.read(one.server, "vdb") == "kept"
    points_go_on(alice, one)


def test_q35_with_uefi_and_virtio_scsi(alice, tenancy):
    root, data = Volume.create(alice, imageRef=alice.image), Volume.create(alice)
    properties = {"hw_machine_type": "q35", "hw_firmware_type": "uefi"}
    properties |= {"hw_scsi_model": "virtio-scsi", "hw_disk_bus": "scsi"}
    action = {"os-set_image_metadata": {"metadata": properties}}
    alice.call(CINDER, "POST", f"/volumes/{root.id}/action", action)
    mappings = [root.mapping(0), data.mapping()]
    server = tenancy.server(imageRef="", flavorRef="large", block_device_mapping_v2=mappings).wait()
    assert server.definition().find("os/nvram") is not None
    with server.shell() as guest:
        guest.run("modprobe virtio_scsi && modprobe sd_mod")
    volumes.write(server, "sdb", "kept")
    one = tenancy.protected(server, disk="sda")
    good = alice.point_now(one.protection, pinned=True)

    server.damage("sda")
    volumes.write(server, "sdb", "spoilt")
    assert alice.restore(one.protection, good)["method"] == "rewind"
    done = alice.restore(one.protection, good, new_server={"name": "copy"})
    for each in (server, tenancy.adopt(done["server_id"]).wait()):
        each.assert_at_work(one.pids)
        assert volumes.read(each, "sdb") == "kept"
