"""A tenant whose server boots from a volume, and keeps its data on another."""

import contextlib

import pytest

from nova_consnap.osc.client import SERVICE_TYPE
from tests.ceph import volumes
from tests.ceph.volumes import CINDER, Volume
from tests.cloud import rig


def test_it_is_rewound_and_outlives_its_server_and_its_volumes(alice, tenancy):
    limited = volumes.new_type(total_iops_sec="500")["name"]
    data = Volume.create(alice, 2, volume_type=limited)
    server = volumes.server_on_a_volume(tenancy, data, config_drive=True)
    sources = server.definition().findall("devices/disk/source")
    assert [source.get("protocol") for source in sources] == ["rbd"] * 3
    one = tenancy.protected(server)
    volumes.write(server, "vdb", "kept")
    good = alice.point_now(one.protection, pinned=True)

    volumes.write(server, "vdb", "spoilt")
    server.damage()
    assert alice.restore(one.protection, good)["method"] == "rewind"
    server.assert_at_work(one.pids)
    assert volumes.read(server, "vdb") == "kept"

    server.delete()
    data.delete()
    before = volumes.listed(alice)
    command = ["consnap", "restore", "create", one.protection["id"], "--point", good["id"]]
    done = alice.json(*command, "--new-server", "again", "--wait")
    copy = tenancy.adopt(done["server_id"]).wait()
    copy.assert_at_work(one.pids)
    assert volumes.read(copy, "vdb") == "kept"
    now = volumes.listed(alice)
    made = [now[id] for id in volumes.attached(copy) if id not in before]
    assert [(v["name"], v["size"], v["volume_type"], v["bootable"]) for v in made] == [
        ("again-1", 1, "__DEFAULT__", "true"),
        ("again-2", 2, limited, "false"),
    ]
    assert copy.definition().findtext("devices/disk/iotune/total_iops_sec") == "500"


def test_instantly_in_place_and_onto_new_volumes(alice, tenancy):
    data = Volume.create(alice, 2)
    server = volumes.server_on_a_volume(tenancy, data, config_drive=True)
    one = tenancy.protected(server)
    volumes.write(server, "vdb", "kept")
    good = alice.point_now(one.protection, pinned=True)

    for method in ("rewind", "cold", "new"):
        volumes.write(server, "vdb", "spoilt")
        volumes.write(server, "vdb", "later", 1500)
        server.damage()
        if method == "cold":
            server.act("os-stop", then="SHUTOFF")
        way = {"new_server": {"name": "again"}} if method == "new" else {}
        done = alice.restore(one.protection, good, instant=True, **way)
        assert done["loaded"] == 100
        restored = (tenancy.adopt(done["server_id"]) if way else server).wait()
        restored.assert_at_work(one.pids)
        assert [volumes.read(restored, "vdb", at) for at in (8, 1500)] == ["kept", ""]


@pytest.fixture(scope="module")
def one(alice, module_tenancy):
    """It has a local root disk, and a volume at vdc whose type is gone, as is the volume."""
    server, kind = module_tenancy.server().wait(), volumes.new_type()
    protected = module_tenancy.protected(server)
    first = Volume.create(alice).attach(server)
    data = Volume.create(alice, volume_type=kind["id"]).attach(server)
    volumes.write(server, "vdc", "kept")
    first.detach(server)
    protected.good = alice.point_now(protected.protection, pinned=True)
    label = rig.store_path(protected.protection).with_name("label.json")
    rig.wait_for(lambda: data.id in label.read_text(), "the controller to hear of the volume")
    data.detach(server).delete()
    rig.admin().call(CINDER, "DELETE", f"/types/{kind['id']}")
    return protected


def order(one, **wishes):
    new_server = {"name": "copy", "volume_type": "__DEFAULT__"} | wishes
    where = {"protection_id": one.protection["id"], "point_id": one.good["id"]}
    return where | {"new_server": {name: value for name, value in new_server.items() if value}}


@contextlib.contextmanager
def nothing_left_behind(user):
    def things():
        servers = user.call("compute", "GET", "/servers")["servers"]
        ports = user.call("network", "GET", "/v2.0/ports")["ports"]
        return {*volumes.listed(user), *(each["id"] for each in servers + ports)}

    before = things()
    yield
    rig.wait_for(lambda: things() <= before, "what the restore has made to go")


def test_a_type_that_is_gone_can_be_replaced_and_the_copy_takes_more_volumes(alice, one, tenancy):
    create = alice.api.restores.create
    assert "as a new server" in rig.refusal(
        409, create, protection_id=one.protection["id"], point_id=one.good["id"]
    )
    assert "is gone; name a" in rig.refusal(409, create, **order(one, volume_type=None))
    assert "does not exist" in rig.refusal(400, create, **order(one, volume_type="none"))
    done = alice.restore(one.protection, one.good, new_server=order(one)["new_server"])
    copy = tenancy.adopt(done["server_id"]).wait()
    copy.assert_at_work(one.pids)
    assert volumes.read(copy, "vdc") == "kept"

    (restored,) = volumes.attached(copy)
    Volume.create(alice).attach(copy)
    Volume(alice, restored).detach(copy)
    with copy.shell() as guest:
        assert guest.run("ls /sys/block | grep vd").split() == ["vda", "vdb"]


def test_the_first_version_of_the_api_makes_no_volumes(alice, one):
    for wishes, status in (({}, 400), ({"volume_type": None}, 409)):
        reply = alice.session.post(
            "/v1/restores",
            json={"restore": order(one, **wishes)},
            endpoint_filter={"service_type": SERVICE_TYPE},
            raise_exc=False,
        )
        assert (reply.status_code, "version 1.1" in reply.text) == (status, True)


def test_an_exceeded_quota_of_cinder_or_nova_leaves_nothing(alice, admin, one):
    rig.wait_for(
        lambda: all(v["status"] != "deleting" for v in volumes.listed(alice).values()), "it"
    )
    for service, full, usual, cause in (
        (CINDER, {"volumes": len(volumes.listed(alice))}, {"volumes": 100}, "volumes allowed"),
        ("compute", {"instances": 0, "force": True}, {"instances": -1}, "Nova refuses: Quota"),
    ):
        path = f"/os-quota-sets/{alice.project_id}"
        admin.call(service, "PUT", path, {"quota_set": full})
        try:
            with nothing_left_behind(alice):
                assert cause in rig.refusal(403, alice.api.restores.create, **order(one))
        finally:
            admin.call(service, "PUT", path, {"quota_set": usual})


def test_a_server_that_cannot_be_placed_takes_its_volumes_with_it(alice, admin, one):
    flavor = {"id": "unfit", "name": "unfit", "ram": 192, "vcpus": 1, "disk": 1}
    admin.call("compute", "POST", "/flavors", {"flavor": flavor})
    specs = {"extra_specs": {"trait:HW_GPU_API_VULKAN": "required"}}
    admin.call("compute", "POST", "/flavors/unfit/os-extra_specs", specs)
    with nothing_left_behind(alice):
        failed = alice.wait_for_restore(alice.api.restores.create(**order(one, flavor_id="unfit")))
        assert "No valid host" in failed["reason"]


def test_ceph_down_at_the_start_of_a_restore_leaves_nothing(alice, one):
    with nothing_left_behind(alice):
        rig.services("kill", "ceph-osd")
        try:
            reason = rig.refusal(503, alice.api.restores.create, **order(one))
        finally:
            rig.services("start", "ceph-osd")
        assert "Cinder has not made the volumes" in reason


def test_the_scheduler_passes_over_a_disabled_host(alice, one, tenancy):
    tenancy.stack.enter_context(rig.disabled(host := one.server.host))
    done = alice.restore(one.protection, one.good, new_server=order(one)["new_server"])
    assert tenancy.adopt(done["server_id"]).host != host
