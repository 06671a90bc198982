"""Nothing but a restore changes a server's VM generation id."""

import re
import subprocess
import uuid

from tests.cloud import rig


def assert_kept(server, *steps):
    before = server.generation_id()
    for step in steps:
        for action, arguments, then in step:
            server.act(action, arguments, then, by=rig.admin())
        assert server.generation_id() == before, step


HARD_REBOOT = [("reboot", {"type": "HARD"}, "ACTIVE")]
START = [("os-stop", None, "SHUTOFF"), ("os-start", None, "ACTIVE")]
RESUME = [("suspend", None, "SUSPENDED"), ("resume", None, "ACTIVE")]
LIVE_MIGRATION = [("os-migrateLive", {"host": None, "block_migration": "auto"}, "ACTIVE")]
RESCUE = [("rescue", {}, "RESCUE"), ("unrescue", None, "ACTIVE")]
RESIZE = [("resize", {"flavorRef": "large"}, "VERIFY_RESIZE"), ("confirmResize", None, "ACTIVE")]
UNSHELVE = [("shelve", None, "SHELVED_OFFLOADED"), ("unshelve", None, "ACTIVE")]


def soft_reboot(server):
    """The test guest does not hear the power button, so the test switches it off."""
    host = server.host
    events = ["virsh", "--connect", rig.libvirt_uri(host), "qemu-monitor-event", server.id]
    with subprocess.Popen([*events, "--event", "POWERDOWN"], stdout=subprocess.DEVNULL) as button:
        body = {"reboot": {"type": "SOFT"}}
        server.user.call("compute", "POST", f"/servers/{server.id}/action", body)
        button.wait(rig.PATIENCE)
    rig.virsh(host, "destroy", server.id)
    server.wait()


def test_an_unprotected_server_keeps_it(tenancy):
    assert_kept(tenancy.server().wait(), HARD_REBOOT, START, RESUME)


def test_each_restore_gives_another_which_then_stays(alice, tenancy):
    one = tenancy.protected()
    server, good = one.server, alice.point_now(one.protection, pinned=True)
    seen = [server.generation_id()]

    def restore(method):
        assert alice.restore(one.protection, good)["method"] == method
        seen.append(server.generation_id())
        assert len(set(seen)) == len(seen)

    restore("rewind")
    assert_kept(server, LIVE_MIGRATION, RESUME)
    alice.wait_for_status(one.protection, "protecting")
    restore("rewind")
    soft_reboot(server)
    assert server.generation_id() == seen[-1]
    alice.wait_for_status(one.protection, "protecting")
    restore("rewind")
    assert_kept(server, RESCUE)
    server.act("os-stop", then="SHUTOFF")
    restore("cold")
    assert_kept(server, HARD_REBOOT, RESIZE, UNSHELVE)


def test_a_server_keeps_the_random_one_that_an_earlier_driver_gave_it(tenancy):
    server = tenancy.server().wait()
    host, given, file = server.host, str(uuid.uuid4()), rig.STATE / "earlier.xml"
    rig.services("kill", f"nova-{host}")
    try:
        xml = rig.virsh(host, "dumpxml", "--inactive", server.id)
        file.write_text(re.sub("<genid>.*</genid>", f"<genid>{given}</genid>", xml))
        for command in (("destroy", server.id), ("define", file), ("start", server.id)):
            rig.virsh(host, *command)
    finally:
        rig.services("start", f"nova-{host}")
    assert server.generation_id() == given
    assert_kept(server, RESIZE, HARD_REBOOT)
