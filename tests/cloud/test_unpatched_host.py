"""A cloud that has not replaced its QEMU, until it does."""

import contextlib
import fcntl

from playwright.sync_api import expect

from tests.cloud import browser, rig
from tests.guest.vm import STOCK_QEMU

PATCHED = rig.STATE / "qemu-system-x86_64"


@contextlib.contextmanager
def no_patched_qemu():
    hidden = PATCHED.rename(PATCHED.with_suffix(".hidden"))
    try:
        yield
    finally:
        hidden.rename(PATCHED)


def lock_file(server, name):
    pid = (rig.STATE / server.host / "pid").read_text().strip()
    return open(f"/proc/{pid}/root/run/consnap/handover/{server.id}.{name}")


def is_locked(file, mode):
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    fcntl.flock(file, fcntl.LOCK_UN)
    return False


def assert_that_a_pause_waits_for_its_turn(server):
    """The test holds the turn, as the engine does in a point."""
    with lock_file(server, "turn") as turn, lock_file(server, "wish") as wish:
        fcntl.flock(turn, fcntl.LOCK_EX)
        server.user.call("compute", "POST", f"/servers/{server.id}/action", {"pause": None})
        rig.wait_for(lambda: is_locked(wish, fcntl.LOCK_EX), "Nova to ask for its turn")
        assert server.show()["OS-EXT-STS:task_state"] == "pausing"
        assert rig.virsh(server.host, "domstate", server.id) == "running"
    server.wait("PAUSED").act("unpause")


def test_a_server_is_protected_and_restored_on_it_and_after_the_upgrade(alice, tenancy):
    with no_patched_qemu():
        server = tenancy.server().wait()
        assert server.definition().findtext("devices/emulator") == STOCK_QEMU
        pids, policy = server.start_work(), tenancy.policy(interval="1s")
        protection = alice.api.protections.create(server_id=server.id, policy_id=policy["id"])
        tenancy.stack.callback(tenancy.forget, protection)
        behind = alice.wait_for_status(protection, "behind")
        assert behind["reason"].startswith("points come every 10 s, for the stock engine")
        assert (behind["cause"], bool(behind["newest_at"])) == ("interval_too_short", True)

        alice.api.policies.update(policy["id"], interval="10s")
        assert alice.wait_for_status(protection, "protecting")["engine"] == "stock"
        good = alice.point_now(protection, pinned=True)

        with browser.chromium() as chromium, browser.Visitor(chromium, "alice") as member:
            member.open_timeline(protection)
            for words in ("Restore in PlaceWith a restart", "runs on an unpatched QEMU"):
                expect(member.part("summary")).to_contain_text(words)
            member.type_time("now")
            member.link("Restore in Place").click()
            expect(member.dialog).to_contain_text("will be restarted into the point")

        assert_that_a_pause_waits_for_its_turn(server)
        with lock_file(server, "turn") as turn:
            rig.wait_for(lambda: is_locked(turn, fcntl.LOCK_SH), "a point to be under way")
        server.act("suspend", then="SUSPENDED")
        server.act("resume")
        alice.point_now(protection)

        server.damage()
        # Asked for an instant restore, it does the plain one.
        done = alice.restore(protection, good, instant=True)
        assert done["loaded"] is None
        assert (done["method"], bool(done["undo_point_id"])) == ("cold", True)
        server.wait().assert_at_work(pids)
        assert server.definition().findtext("devices/emulator") == STOCK_QEMU
        alice.point_now(protection)

    server.damage()
    assert alice.restore(protection, good)["method"] == "cold"
    server.wait().assert_at_work(pids)
    rig.wait_for(lambda: alice.api.protections.get(protection["id"])["engine"] == "cow", "cow")
