"""Each host has a pool of its own, so a server that moves leaves its points behind."""

import os
import signal
import ssl
import uuid

import pytest

from consnap_agent.service.refusals import Unavailable
from consnap_agent.service.transfer import channel, lender
from consnap_agent.store.verify import verify
from tests.cloud import rig
from tests.cloud.test_faults import last_started
from tests.functional.rig import open_store


@pytest.fixture(scope="module")
def one(alice, admin, module_tenancy):
    """`good` is on the host `left`, which the server has since left."""
    module_tenancy.stack.enter_context(rig.pools("compute1-pool", "compute2-pool"))
    protected = module_tenancy.protected()
    protected.good = alice.point_now(protected.protection, pinned=True)
    protected.left = protected.server.live_migrate()

    def has_a_new_store():
        return alice.api.protections.get(protected.protection["id"])["newest_point_id"] > 10**12

    rig.wait_for(has_a_new_store, "points on the new host")
    return protected


def ways(user, one):
    return user.api.points(one.protection["id"]).get(one.good["id"])["restorable"]


def wait_until_the_copy_is_gone():
    rig.wait_for(lambda: not list(rig.STATE.glob("*-pool/*.fetched")), "the copy to go")


def test_the_point_is_restored_in_place_and_that_can_be_undone(alice, one):
    assert ways(alice, one)["in_place"] == {"possible": True, "reason": ""}
    one.server.damage()
    with one.server.shell() as guest:
        guest.run("echo in memory >/tmp/later")
    done = alice.restore(one.protection, one.good)
    assert (done["method"], done["disks"]) == ("cold", "restored")
    one.server.wait().assert_at_work(one.pids)
    assert one.server.host != one.left
    wait_until_the_copy_is_gone()

    after = alice.point_now(one.protection)
    assert alice.wait_for_restore(alice.api.undo(done["id"]))["status"] == "succeeded"
    with one.server.shell() as guest:
        assert guest.run("cat /tmp/later") == "in memory"
    alice.restore(one.protection, after)
    one.server.wait().assert_at_work(one.pids)
    report = verify(open_store(rig.store_path(one.protection, 1, f"{one.server.host}-pool")))
    assert report.points and not report.damaged_points and not report.problems


def test_a_stopped_server_is_restored_through_the_death_of_the_lender_and_the_job(alice, one):
    one.server.damage()
    one.server.act("os-stop", then="SHUTOFF")
    restore = alice.api.restores.create(protection_id=one.protection["id"], point_id=one.good["id"])
    agents = "consnap-agent1", "consnap-agent2"
    for what in ("lender", "job"):
        rig.wait_for(
            lambda what=what: any(
                f"Started {what}" in line and restore["id"] in line
                for name in agents
                for line in rig.log(name).splitlines()
            ),
            f"the {what}",
        )
        os.kill(last_started(what, restore["id"]), signal.SIGKILL)
    done = alice.wait_for_restore(restore)
    assert (done["status"], bool(done["undo_point_id"])) == ("succeeded", True), done
    one.server.wait().assert_at_work(one.pids)
    wait_until_the_copy_is_gone()


def test_a_new_server_runs_on_another_host_if_the_points_own_is_disabled(alice, one, tenancy):
    tenancy.stack.enter_context(rig.disabled(one.left))
    done = alice.restore(one.protection, one.good, new_server={"name": "copy"})
    copy = tenancy.adopt(done["server_id"]).wait()
    copy.assert_at_work(one.pids)
    assert copy.host != one.left


def test_with_transfers_off_the_point_says_what_is_left(alice, admin, one, tenancy):
    other = one.server.host
    with rig.agents_set({other: "transfer_port = 0"}):
        rig.wait_for(lambda: not ways(alice, one)["in_place"]["possible"], "the host's report")
        found = ways(alice, one)
        assert "cannot fetch it; restore the point as a new server" in found["in_place"]["reason"]
        assert found["new_volume"]["reason"].startswith("this cloud has no Cinder")
        listed = alice.json("consnap", "point", "list", one.protection["id"], "--long", "--limit=1")
        assert listed[0]["Ways"] == "new server"
        done = alice.restore(one.protection, one.good, new_server={"name": "copy"})
        assert tenancy.adopt(done["server_id"]).host == one.left


def test_a_lender_gives_nothing_without_its_token_and_is_known_by_its_certificate(one):
    loan = {"restore_id": str(uuid.uuid4()), "store": f"{one.protection['id']}.0"}
    loan |= {"point": one.good["id"], "disk": "vda"}
    ticket = rig.wait_for(lambda: rig.ask_agent(one.left, "work.lend", loan=loan), "a ticket")
    assert b"".join(channel.fetch(ticket)).startswith(b"QFI")
    with pytest.raises(Unavailable, match="broke off"):
        next(channel.fetch(ticket | {"token": "0" * 64}))
    with pytest.raises(Unavailable, match="certificate verify failed"):
        next(channel.fetch(ticket | {"certificate": lender._tls()[1]}))

    def is_closed():
        try:
            ssl.get_server_certificate((ticket["address"], ticket["port"]))
        except ConnectionError:
            return True

    rig.wait_for(is_closed, "the port to close")
