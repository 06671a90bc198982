"""A policy's copies in a folder, as tenants and operators see them. tests/ceph has S3 and Swift."""

import contextlib
import os

import pytest
import requests
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from consnap_agent.store import names
from tests.cloud import browser, rig
from tests.functional.rig import flip_a_bit

COPIES = rig.STATE / "copies"


def copied_point(user, protection, **pin):
    point = user.point_now(protection, **pin)
    points = user.api.points(protection["id"])
    rig.wait_for(lambda: points.get(point["id"])["copied"], "the point to be copied")
    return point


def metric(name, protection):
    text = requests.get("http://127.0.0.1:9791/metrics", timeout=30).text
    return [
        sample
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if (sample.name, sample.labels.get("protection")) == (name, protection["id"])
    ]


@pytest.fixture(scope="module")
def one(alice, module_tenancy):
    made = module_tenancy.protected(interval="200ms", retention="all:5s", copy_target="folder")
    made.good = copied_point(alice, made.protection, pinned=True)
    return made


def test_what_is_copied_shows_everywhere(alice, admin, module_tenancy, one):
    assert {each["url"] for each in alice.api.targets.list()} == {None}
    assert str(COPIES) in [each["url"] for each in admin.api.targets.list()]
    assert "choose from folder" in rig.refusal(400, module_tenancy.policy, copy_target="moon")
    assert "folder" in [row["Name"] for row in alice.json("consnap", "target", "list")]

    shown = alice.api.protections.get(one.protection["id"])
    assert shown["copy"]["newest_point_id"] >= one.good["id"]
    assert shown["copy"]["size"] > 10**6 and shown["copy"]["lag_ms"] is not None
    assert "folder" in str(alice.json("consnap", "protection", "show", shown["id"])["copy"])
    rows = alice.json("consnap", "point", "list", shown["id"])
    assert {row["Copied"] for row in rows} == {True, False}
    assert metric("consnap_copy_lag_seconds", shown) and metric("consnap_copy_bytes", shown)

    with browser.chromium() as chromium, browser.Visitor(chromium, "alice") as member:
        member.open_timeline(shown)
        expect(member.part("summary")).to_contain_text(
            "EncryptedYes" if shown["encrypted"] else "EncryptedNo"
        )
        expect(member.part("summary")).to_contain_text("folder")
        expect(member.marks("copied").first).to_be_attached()
        member.photograph("copied")


def test_a_point_that_only_the_copy_has_is_restored_and_undone(alice, one):
    def stored():
        return [each.id for each in rig.stored_points(one.protection)]

    points = alice.api.points(one.protection["id"])
    newest = alice.point_now(one.protection)["id"]

    def a_copied_one():
        return next((p for p in points.list(marker=newest) if p["copied"]), None)

    point = rig.wait_for(a_copied_one, "a point in the copy")
    rig.wait_for(lambda: point["id"] not in stored(), "reclamation")
    one.server.damage()
    done = alice.restore(one.protection, point)
    assert done["from_copy"]
    one.server.wait().assert_at_work(one.pids)

    undone = alice.wait_for_restore(alice.api.undo(done["id"]))
    assert undone["status"] == "succeeded" and one.server.wait().is_damaged()
    assert not alice.restore(one.protection, one.good)["from_copy"]
    one.server.wait().assert_at_work(one.pids)


def test_a_point_that_is_damaged_in_its_store_comes_from_the_copy(alice, one):
    path, store = rig.store_path(one.protection), rig.open_store(one.protection)
    # The lock keeps reclamation from moving the data into a pack.
    with store.backend.lock(names.RECLAIM_LOCK, wait=True), contextlib.ExitStack() as mend:
        os.chown(path / names.RECLAIM_LOCK, path.stat().st_uid, -1)
        with one.server.shell() as guest:
            guest.run("workload noise 1 | dd of=/dev/vda bs=1M seek=9 conv=fsync")
        point = copied_point(alice, one.protection, pinned=True)
        with store.reading() as history:
            record = history.point(point["id"])
            shape, state = history.shape(record), history.state(record)
        entry = state[shape.spans[shape.of_kind("disk")[0]]][9 * 16]
        flip_a_bit(path, entry)
        mend.callback(flip_a_bit, path, entry)
        with one.server.shell() as guest:
            guest.run("workload zero /dev/vda 9437184 1048576")
        one.server.damage()
        assert alice.restore(one.protection, point)["from_copy"]
    one.server.wait().assert_at_work(one.pids)


def test_a_target_that_fails_is_told_of_and_the_points_go_on(alice, admin, one):
    def causes():
        return [each["cause"] for each in alice.api.protections.get(protection_id)["warnings"]]

    protection_id = one.protection["id"]
    (objects,) = COPIES.glob(f"{protection_id}.*/objects")
    objects.chmod(0o500)
    try:
        rig.wait_for(lambda: "copy_failed" in causes(), "the warning")
        assert "Permission denied" in admin.api.protections.get(protection_id)["copy"]["error"]
        assert str(COPIES) not in str(alice.api.protections.get(protection_id))
        trouble = metric("consnap_protection_trouble", one.protection)
        assert "copy_failed" in [sample.labels["cause"] for sample in trouble]
        point = alice.point_now(one.protection, pinned=True)
        assert not alice.api.points(protection_id).get(point["id"])["copied"]
    finally:
        objects.chmod(0o700)
    with rig.stopped(*rig.AGENTS, *rig.CONTROLLERS):
        pass
    copied_point(alice, one.protection, pinned=True)
    rig.wait_for(lambda: "copy_failed" not in causes(), "the warning to go")


def test_a_new_server_comes_from_the_copy_while_the_pool_is_out_of_reach(alice, one, tenancy):
    with rig.pools("spare", "spare"):
        done = alice.restore(one.protection, one.good, new_server={"name": "again"})
        assert done["from_copy"]
        tenancy.adopt(done["server_id"]).wait().assert_at_work(one.pids)


def test_the_copy_is_deleted_with_its_protection(alice, one):
    alice.api.protections.delete(one.protection["id"])
    rig.wait_for(lambda: not list(COPIES.glob(f"{one.protection['id']}*/*/*")), "the deletion")
