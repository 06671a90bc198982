"""A server that outgrows its cap and its project's quota. The tests follow on from each other."""

import json

import pytest
import requests
from playwright.sync_api import expect

from tests.cloud import browser, rig
from tests.functional.rig import open_store

MB = 10**6


@pytest.fixture(scope="module")
def set_quota(admin, alice, module_tenancy):
    module_tenancy.stack.callback(admin.api.quotas.delete, alice.project_id)

    def set_to_spare(size):
        """Beside what other tests may have left in the project."""
        admin.api.quotas.update(alice.project_id, bytes=taken + size)

    def others_are_gone():
        return all(each["status"] != "deleting" for each in alice.api.protections.list())

    rig.wait_for(others_are_gone, "the deletion of earlier protections")
    taken = alice.api.quotas.get(alice.project_id)["usage"]["bytes"]
    return set_to_spare


@pytest.fixture(scope="module")
def large(alice, module_tenancy, set_quota):
    server = module_tenancy.server().wait()
    pids, policy = server.start_work(), module_tenancy.policy(max_size="10MB", retention="all:1m")
    set_quota(20 * MB)
    made = alice.openstack(
        "consnap", "protection", "create", server.id, "--policy", policy["id"], "-f", "json"
    )
    protection = json.loads(made.stdout)
    module_tenancy.stack.callback(module_tenancy.forget, protection)
    assert "warning: the server's RAM and disks can hold" in made.stderr
    return server, protection, pids


def wait_until(user, protection, condition):
    def holds():
        now = user.api.protections.get(protection["id"])
        return condition(now) and now

    return rig.wait_for(holds, "the protection")


def test_a_first_point_beyond_the_quota_is_not_stored(alice, large):
    _, protection, _ = large
    blocked = alice.wait_for_status(protection, "blocked")
    assert blocked["cause"] == "storage_quota"
    assert "ask the operator for a larger quota" in blocked["reason"]
    assert [each["cause"] for each in blocked["warnings"]] == ["cap_too_small"]
    assert open_store(rig.store_path(protection)).size() < 20 * MB
    assert rig.stored_points(protection) == []
    with pytest.raises(rig.ApiError) as refused:
        alice.api.points(protection["id"]).create()
    assert (refused.value.status, refused.value.cause) == (403, "storage_quota")


def test_a_cap_that_cuts_the_retention_shows_wherever_its_owner_looks(alice, large, set_quota):
    _, protection, _ = large
    set_quota(1000 * MB)
    now = wait_until(alice, protection, lambda p: p["status"] == "limited" and p["needed_max_size"])
    assert now["cause"] == "cap_too_small" and now["history_ms"] < now["retention_ms"] == 60_000
    assert now["needed_max_size"] > rig.stored_points(protection)[0].stored_bytes
    shown = alice.openstack("consnap", "protection", "show", protection["id"]).stdout
    assert "cuts the retention short" in shown and "raise the policy's cap to about" in shown

    text = requests.get("http://127.0.0.1:9791/metrics", timeout=30).text
    assert any('cause="cap_too_small"' in line and now["id"] in line for line in text.splitlines())
    with browser.chromium() as chromium, browser.Visitor(chromium, "alice") as member:
        expect(member.row(protection["name"])).to_contain_text("cuts the retention short")
        member.page.get_by_role("link", name=protection["name"]).click()
        expect(member.part("summary")).to_contain_text("of the 1\N{NO-BREAK SPACE}min that the")
        expect(member.part("summary")).to_contain_text("cuts the retention short")
        member.photograph("limited")


def test_a_restore_works_over_the_quota_and_a_tenant_finds_the_way_out(alice, large, set_quota):
    server, protection, pids = large
    alice.api.policies.update(protection["policy_id"], max_size="900MB")
    wait_until(alice, protection, lambda p: not p["warnings"] and p["history_ms"])
    point = alice.point_now(protection, pinned=True)
    set_quota(20 * MB)
    wait_until(alice, protection, lambda p: p["cause"] == "storage_quota")
    assert point["id"] in [each.id for each in rig.stored_points(protection)]
    server.damage()
    alice.restore(protection, point)
    server.assert_at_work(pids)

    # Each pin comes to hold 20 MB that the guest has since replaced.
    set_quota(1000 * MB)
    alice.api.policies.update(protection["policy_id"], retention="all:1s")
    with server.shell() as guest:
        for _ in range(3):
            guest.run("workload noise 20 | dd of=/dev/vda bs=1M seek=9 conv=fsync")
            alice.point_now(protection, pinned=True)
    alice.api.policies.update(protection["policy_id"], max_size="10MB")
    wait_until(alice, protection, lambda p: "by themselves" in p["reason"])
    held = sum(each.stored_bytes for each in rig.stored_points(protection))
    set_quota(held - 10 * MB)
    wait_until(alice, protection, lambda p: p["cause"] == "storage_quota")
    newest = rig.stored_points(protection)[-1].id
    for each in alice.api.points(protection["id"]).list(pinned=True):
        alice.api.points(protection["id"]).update(each["id"], pinned=False)
    rig.wait_for(lambda: rig.stored_points(protection)[-1].id > newest + 2, "more points")
