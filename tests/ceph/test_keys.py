"""Histories whose keys are in Barbican."""

import base64
import contextlib
import functools
from pathlib import Path

import pytest

from tests.ceph import barbican, buckets, volumes
from tests.ceph.volumes import CINDER, Volume
from tests.cloud import rig
from tests.cloud.test_copies import copied_point
from tests.cloud.test_faults import wait_for_more_points, wait_for_the_service
from tests.functional import markers
from tests.functional.rig import consnap


@pytest.fixture(scope="module")
def one(alice, module_tenancy):
    made = module_tenancy.protected(copy_target="s3")
    with made.server.shell() as guest:
        made.pieces = markers.plant(guest)
    made.good = copied_point(alice, made.protection, pinned=True)
    return made


def comes_back(alice, one):
    one.server.damage()
    alice.restore(one.protection, one.good)
    one.server.wait().assert_at_work(one.pids)


def command_lines():
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            yield (process / "cmdline").read_bytes() + (process / "environ").read_bytes()


def test_it_is_encrypted_by_default_and_no_key_is_left_about(alice, one):
    assert alice.api.protections.get(one.protection["id"])["encrypted"]
    comes_back(alice, one)
    (secret_id,) = barbican.secret_ids(one.protection)
    keys = [barbican.payload(secret_id), rig.open_store(one.protection).cipher.secret]
    wanted = [form for key in keys for form in (key, key.hex().encode(), base64.b64encode(key))]
    dump = rig.run("mariadb-dump", "--hex-blob", "consnap").stdout
    assert secret_id in dump
    written = [
        *markers.files_below(rig.store_path(one.protection).parent, rig.STATE / "log"),
        *markers.files_below(*rig.STATE.glob("compute?/consnap")),
        *buckets.contents(f"s3://copies/cloud/{one.protection['id']}"),
        *command_lines(),
        dump.lower().encode() + dump.encode(),
    ]
    assert not markers.found(wanted + one.pieces, written)


def test_it_outlives_an_outage_of_barbican_and_a_restart_of_its_agent(alice, tenancy, one):
    other = tenancy.server().wait()
    with rig.stopped("barbican"):
        with rig.stopped(*rig.AGENTS, *rig.CONTROLLERS):
            pass
        wait_for_the_service(alice)
        wait_for_more_points(one.protection)
        copied_point(alice, one.protection, pinned=True)
        comes_back(alice, one)
        order = {"server_id": other.id, "policy_id": one.protection["policy_id"]}
        assert "key manager" in rig.refusal(503, alice.api.protections.create, **order)
        assert not list(alice.api.protections.list(server_id=other.id))


def test_a_host_without_the_key_says_so_and_waits_for_it(alice, one):
    with rig.stopped("barbican"):
        for path in rig.STATE.glob("compute?/run/consnap/keys/*"):
            path.unlink()
        one.server.live_migrate()
        assert alice.wait_for_status(one.protection, "blocked")["cause"] == "no_key"
    alice.wait_for_status(one.protection, "protecting")
    comes_back(alice, one)


def test_rotation_reaches_the_store_and_the_copy_and_destroys_the_old_key(alice, one, tmp_path):
    (old,) = barbican.secret_ids(one.protection)
    rig.manage("consnap-manage", "key", "rotate", one.protection["id"])
    rig.wait_for(lambda: not barbican.payload(old), "the old key's end")
    wait_for_more_points(one.protection)
    comes_back(alice, one)

    rig.manage("consnap-manage", "key", "export", tmp_path)
    key = tmp_path / f"{rig.open_store(one.protection).header.key.fingerprint}.key"
    copy = f"s3://copies/cloud/{one.protection['id']}.0"
    consnap("verify", "--store", copy, "--key-file", key)


def test_deleting_the_protection_destroys_its_key_and_its_copy(alice, one):
    (secret_id,) = barbican.secret_ids(one.protection)
    fingerprint = rig.open_store(one.protection).header.key.fingerprint
    alice.api.protections.delete(one.protection["id"])
    rig.wait_for(lambda: not barbican.payload(secret_id), "the key's end")
    copy = f"s3://copies/cloud/{one.protection['id']}"
    rig.wait_for(lambda: not buckets.versions(copy), "the copy's end")
    held = f"compute?/run/consnap/keys/{fingerprint}"
    rig.wait_for(lambda: not list(rig.STATE.glob(held)), "the hosts to forget the key")


def test_a_history_from_before_the_key_manager_is_encrypted(alice, tenancy):
    def restart():
        with rig.stopped(*rig.CONTROLLERS):
            pass
        wait_for_the_service(alice)

    settings = rig.STATE / "etc/consnap.conf"
    before = settings.read_text()
    settings.write_text(f"{before}\n[encryption]\nenabled = false\n")
    try:
        restart()
        one = tenancy.protected(copy_target="swift")
    finally:
        settings.write_text(before)
        restart()
    with one.server.shell() as guest:
        pieces = markers.plant(guest)
    one.good = copied_point(alice, one.protection, pinned=True)
    store = rig.store_path(one.protection)
    assert markers.found(pieces, markers.files_below(store))

    assert "1 protections" in rig.manage("consnap-manage", "key", "encrypt").stdout
    shown = functools.partial(alice.api.protections.get, one.protection["id"])
    rig.wait_for(lambda: "still clear" in shown()["reason"], "the conversion")
    assert not markers.found(pieces, markers.files_below(store)) and not shown()["encrypted"]

    copied_point(alice, one.protection, pinned=True)
    assert "1 clear copies" in rig.manage("consnap-manage", "copy", "drop-clear").stdout
    rig.wait_for(lambda: shown()["encrypted"], "the clear copy's end")
    assert alice.api.points(one.protection["id"]).get(one.good["id"])["copied"]
    comes_back(alice, one)


def test_an_encrypted_volume_is_protected_and_stays_encrypted(alice, admin, tenancy):
    kind = volumes.new_type()
    luks = {"provider": "luks", "cipher": "aes-xts-plain64", "key_size": 256}
    luks["control_location"] = "front-end"
    admin.call(CINDER, "POST", f"/types/{kind['id']}/encryption", {"encryption": luks})
    server = tenancy.server().wait()
    Volume.create(alice, volume_type=kind["id"]).attach(server)
    assert server.definition().find("devices/disk//encryption") is not None
    volumes.write(server, "vdb", "kept")
    one = tenancy.protected(server)
    one.good = alice.point_now(one.protection, pinned=True)

    for is_stopped in (False, True):
        volumes.write(server, "vdb", "spoilt")
        if is_stopped:
            server.act("os-stop", then="SHUTOFF")
        alice.restore(one.protection, one.good)
        assert volumes.read(server.wait(), "vdb") == "kept"

    server.delete()
    done = alice.restore(one.protection, one.good, new_server={"name": "again"})
    again = tenancy.adopt(done["server_id"]).wait()
    again.assert_at_work(one.pids)
    assert volumes.read(again, "vdb") == "kept"
    assert again.definition().find("devices/disk//encryption") is not None
