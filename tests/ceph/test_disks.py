"""One disk of a point becomes a new volume."""

import json

import pytest
from playwright.sync_api import expect

from tests.ceph import volumes
from tests.ceph.test_tenant import nothing_left_behind
from tests.ceph.volumes import CINDER, Volume
from tests.cloud import browser, rig


@pytest.fixture(scope="module")
def one(alice, module_tenancy):
    server = module_tenancy.server().wait()
    data = Volume.create(alice, 3, volume_type=volumes.new_type()["id"]).attach(server)
    protected = module_tenancy.protected(server)
    volumes.write(server, "vdb", "kept", 2500)
    protected.data, protected.good = data, alice.point_now(protected.protection, pinned=True)
    volumes.write(server, "vdb", "later", 2500)
    return protected


def order(one, **wishes):
    where = {"protection_id": one.protection["id"], "point_id": one.good["id"]}
    return where | {"new_volume": {"name": "disk", "disk": "vdb"} | wishes}


def wait_until_tidy(user):
    def leftovers():
        images = user.call("image", "GET", "/v2/images?os_hidden=true")["images"]
        path = f"/OS-TRUST/trusts?trustor_user_id={user.session.get_user_id()}"
        return images + user.call("identity", "GET", path)["trusts"]

    rig.wait_for(lambda: not leftovers(), "the image and the trust to go")


def test_it_is_thin_and_no_server_is_touched(alice, one):
    actions = f"/servers/{one.server.id}/os-instance-actions"
    before = alice.call("compute", "GET", actions)
    point = one.protection["id"], one.good["id"]
    shown = alice.json("consnap", "point", "show", *point)["restorable"]
    assert shown["disks"][1] == {"name": "vdb", "size": 3 * 2**30, "volume_id": one.data.id}
    assert all(shown[way]["possible"] for way in ("in_place", "new_server", "new_volume"))

    command = ["consnap", "restore", "create", point[0], "--point", point[1], "--wait"]
    done = alice.json(*command, "--new-volume", "data again", "--disk", " /dev/VDB")
    made = Volume(alice, done["volume_id"])
    keys = "name", "size", "volume_type", "bootable", "status"
    expected = ["data again", 3, one.data.show()["volume_type"], "false", "available"]
    assert [made.show()[key] for key in keys] == expected
    usage = json.loads(rig.run("rbd", "du", "--format=json", f"volumes/volume-{made.id}").stdout)
    assert usage["images"][0]["used_size"] <= 2**23
    assert alice.call("compute", "GET", actions) == before
    assert "made a new volume" in rig.refusal(409, alice.api.undo, done["id"])
    wait_until_tidy(alice)

    made.attach(one.server)
    read = [volumes.read(one.server, device, 2500) for device in ("vdb", "vdc")]
    assert read == ["later", "kept"]
    made.detach(one.server).delete()


def test_the_dashboard_tells_the_ways_and_restores_the_root_disk(alice, one):
    one.server.act("lock")
    with browser.chromium() as chromium, browser.Visitor(chromium, "alice") as member:
        member.open_timeline(one.protection)
        member.type_time("now")
        expect(member.part("refused")).to_have_text(
            "Restore in Place is not possible now. The server is locked; unlock it first."
        )
        member.photograph("ways")
        member.link("Restore Disk as Volume").click()
        member.dialog.locator("[name=disk]").select_option("vda")
        member.fill(name="<b>root</b>")
        member.photograph("restore-disk")
        member.confirm()
        expect(member.part("summary")).to_contain_text("A new volume holds vda", timeout=120_000)
    one.server.act("unlock")
    (made,) = (each for each in volumes.listed(alice).values() if each["name"] == "<b>root</b>")
    assert (made["size"], made["bootable"]) == (1, "true")


def test_what_is_refused(alice, bob, admin, one):
    create = alice.api.restores.create
    assert "choose from vda, vdb" in rig.refusal(400, create, **order(one, disk="vdc"))
    others = Volume.create(bob)
    assert "choose from" in rig.refusal(400, create, **order(one, disk=others.id))
    assert "does not exist" in rig.refusal(400, create, **order(one, volume_type="none"))
    assert "one of them" in rig.refusal(400, create, **order(one), new_server={"name": "a"})
    rig.refusal(404, bob.api.restores.create, **order(one))
    assert "log in to that one" in rig.refusal(409, admin.api.restores.create, **order(one))
    path = f"/os-quota-sets/{alice.project_id}"
    most = sum(each["size"] for each in volumes.listed(alice).values()) + 2
    admin.call(CINDER, "PUT", path, {"quota_set": {"gigabytes": most}})
    try:
        assert f"quota allows {most} GiB" in rig.refusal(403, create, **order(one))
    finally:
        admin.call(CINDER, "PUT", path, {"quota_set": {"gigabytes": 10000}})


def test_a_volume_that_cinder_cannot_make_leaves_nothing(alice, admin, one):
    nowhere = {"name": one.data.id, "extra_specs": {"volume_backend_name": "none"}}
    admin.call(CINDER, "POST", "/types", {"volume_type": nowhere})
    with nothing_left_behind(alice):
        failed = alice.wait_for_restore(
            alice.api.restores.create(**order(one, volume_type=one.data.id))
        )
        assert "Cinder could not make" in failed["reason"] and not failed["volume_id"]
    wait_until_tidy(alice)


def test_it_goes_on_through_the_death_of_the_controllers(alice, one):
    controllers = "consnap-controller1", "consnap-controller2"
    before = volumes.listed(alice)
    restore = alice.api.restores.create(**order(one, disk=one.data.id))
    rig.wait_for(lambda: alice.api.restores.get(restore["id"])["phase"] != "queued", "the upload")
    rig.services("kill", *controllers)
    rig.services("start", *controllers)
    done = alice.wait_for_restore(restore)
    assert volumes.listed(alice).keys() - before.keys() == {done["volume_id"]}, done
    wait_until_tidy(alice)
    Volume(alice, done["volume_id"]).delete()
