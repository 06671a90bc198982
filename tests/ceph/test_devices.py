"""A vTPM, a multi-attach volume, and a vast thin volume under the stock engine."""

import shutil

from tests.ceph import volumes
from tests.ceph.volumes import CINDER, Volume
from tests.cloud import rig
from tests.cloud.test_lifecycle import points_go_on
from tests.cloud.test_unpatched_host import no_patched_qemu
from tests.guest import swtpm


def secrets(user):
    return sorted(
        each["name"] for each in user.call("key-manager", "GET", "/v1/secrets")["secrets"]
    )


def tpm_state(server, *, after_a_change=False):
    with server.shell() as guest:
        if after_a_change:
            guest.run(swtpm.extend_command())
        return swtpm.read_state(guest)


def test_a_vtpm_is_rewound_restored_cold_and_outlives_its_server(alice, admin, tenancy):
    flavor = {"id": "tpm", "name": "tpm", "ram": 192, "vcpus": 1, "disk": 1}
    admin.call("compute", "POST", "/flavors", {"flavor": flavor})
    tenancy.stack.callback(admin.call, "compute", "DELETE", "/flavors/tpm")
    specs = {"extra_specs": {"hw:tpm_version": "2.0", "hw:tpm_model": "tpm-tis"}}
    admin.call("compute", "POST", "/flavors/tpm/os-extra_specs", specs)
    one = tenancy.protected(tenancy.server(flavorRef="tpm"))
    server, state = one.server, tpm_state(one.server, after_a_change=True)
    good = alice.point_now(one.protection, pinned=True)

    assert tpm_state(server, after_a_change=True) != state
    assert alice.restore(one.protection, good)["method"] == "rewind"
    assert tpm_state(server) == state

    server.act("os-stop", then="SHUTOFF")
    order = {"protection_id": one.protection["id"], "point_id": good["id"]}
    assert "start the server first" in rig.refusal(409, admin.api.restores.create, **order)
    assert alice.restore(one.protection, good)["method"] == "cold"
    server.wait().assert_at_work(one.pids)
    assert tpm_state(server) == state

    alice.call("compute", "DELETE", f"/servers/{server.id}")
    rig.wait_for(lambda: len(secrets(alice)) == 1, "Nova to delete its secret")
    done = alice.restore(one.protection, good, new_server={"name": "copy"})
    copy = tenancy.adopt(done["server_id"]).wait()
    copy.assert_at_work(one.pids)
    assert tpm_state(copy) == state

    alice.api.protections.delete(one.protection["id"])
    assert secrets(alice) == [f"vTPM secret for instance {copy.id}"]
    copy.act("reboot", {"type": "HARD"})
    assert tpm_state(copy, after_a_change=True) == state
    alice.call("compute", "DELETE", f"/servers/{copy.id}")
    rig.wait_for(lambda: not secrets(alice), "Nova to delete the copy's secret")


def test_a_multi_attach_volume_is_protected_while_it_has_one_server(alice, admin, tenancy):
    kind = volumes.new_type()["id"]
    specs = {"extra_specs": {"multiattach": "<is> True"}}
    admin.call(CINDER, "POST", f"/types/{kind}/extra_specs", specs)
    server, other = tenancy.server(), tenancy.server()
    one, data = tenancy.protected(server), Volume.create(alice, volume_type=kind)

    def holders(*servers):
        def are_they():
            found = data.show()
            ids = {each["server_id"] for each in found["attachments"]}
            return found["status"] == "in-use" and ids == {each.id for each in servers}

        rig.wait_for(are_they, "the attachments")

    def events():
        path = f"/servers/{other.id}/os-instance-actions"
        return [each["message"] for each in alice.call("compute", "GET", path)["instanceActions"]]

    data.attach(other.wait()).attach(server)
    holders(server, other)
    assert "is shared" in alice.wait_for_status(one.protection, "blocked")["reason"]
    alice.call("compute", "DELETE", f"/servers/{other.id}/os-volume_attachments/{data.id}")
    holders(server)
    points_go_on(alice, one)
    volumes.write(server, "vdb", "kept")
    good = alice.point_now(one.protection, pinned=True)

    data.attach(other)
    rig.wait_for(lambda: "Error" in events() and not volumes.attached(other), "the refusal")
    root = {"source_type": "image", "destination_type": "local", "uuid": alice.image}
    disks = [root | {"boot_index": 0}, data.mapping()]
    booted = tenancy.server(block_device_mapping_v2=disks).wait("ERROR")
    assert "ConSnap protects volume" in rig.log("nova-compute1") + rig.log("nova-compute2")
    booted.delete()
    holders(server)

    volumes.write(server, "vdb", "spoilt")
    assert alice.restore(one.protection, good)["method"] == "rewind"
    done = alice.restore(one.protection, good, new_server={"name": "copy"})
    for each in (server, tenancy.adopt(done["server_id"]).wait()):
        assert volumes.read(each, "vdb") == "kept"

    alice.api.protections.delete(one.protection["id"])
    assert not any("consnap" in key for key in data.show()["metadata"])
    data.attach(other)
    holders(server, other)


def test_the_stock_engine_on_a_thin_volume_of_2_tb(alice, tenancy):
    far = 1_900_000
    assert shutil.disk_usage("/var/tmp").free < 2 * 10**12
    with no_patched_qemu():
        server = tenancy.server().wait()
        Volume.create(alice, 2000).attach(server)
        volumes.write(server, "vdb", "kept", far)
        one = tenancy.protected(server, status="behind")
        assert (one.protection["engine"], one.protection["size"] < 2**28) == ("stock", True)
        good = alice.point_now(one.protection, pinned=True)

        volumes.write(server, "vdb", "spoilt", far)
        server.damage()
        assert alice.restore(one.protection, good)["method"] == "cold"
        server.wait().assert_at_work(one.pids)
        assert volumes.read(server, "vdb", far) == "kept"
