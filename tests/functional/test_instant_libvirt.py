"""Instant restores of libvirt's domains."""

import signal

import pytest

from tests.functional import rig
from tests.functional.test_libvirt import libvirtd, mark, marked
from tests.functional.test_rewind import die_at
from tests.guest.vm import PATIENCE, wait_for

__all__ = ["libvirtd"]
pytestmark = pytest.mark.usefixtures("each_qemu")


@pytest.fixture
def past(libvirtd, store):
    mark(libvirtd, "past")
    rig.consnap("protect", "--domain", "web1", "--store", store, "--count", 2)
    mark(libvirtd, "present")
    return rig.newest_id(store)


def instantly(command, store, point, domain="web1"):
    return [command, "--instant", "--domain", domain, "--store", store, point]


def assert_unguarded(libvirtd, store):
    wait_for(lambda: not rig.status(store)["loading"], "the fill to end")
    assert "half-loaded" not in libvirtd.virsh("dumpxml", "--inactive", "web1")


def test_a_domain_is_rewound_restored_and_cloned(libvirtd, store, past):
    with rig.Protect("web1", store) as protect:
        protect.wait_for_points()
        rig.consnap(*instantly("rewind", store, past))
        assert marked(libvirtd) == "past"
        mark(libvirtd, "later")
        later = protect.wait_for_points()

        libvirtd.virsh("destroy", "web1")
        first, *_, last = rig.consnap(*instantly("restore", store, later)).stdout.splitlines()
        assert first.startswith(f"the domain 'web1' runs from point {later}")
        assert last == f"all of point {later} is loaded"
        assert marked(libvirtd) == "later"
        mark(libvirtd, "last")
        newest = protect.wait_for_points(5)
        protect.stop()
    assert_unguarded(libvirtd, store)

    rig.consnap(*instantly("restore", store, newest, "twin"))
    assert marked(libvirtd, "twin-") == "last"
    rig.consnap("verify", "--store", store)


def test_after_a_kill_at_any_step_the_same_command_finishes(libvirtd, store, past):
    steps = "armed", "reset-for-a-fill", "devices-waiting", "half-filled", "filled", "forgotten"
    for step in steps:
        libvirtd.virsh("destroy", "web1")
        command = instantly("restore", store, past)
        assert die_at(step, *command).wait(PATIENCE) == -signal.SIGKILL
        result = rig.consnap(*command, status=None)
        assert result.returncode == 0 or (step == "forgotten" and "is running" in result.stderr)
        assert marked(libvirtd) == "past", step
        assert_unguarded(libvirtd, store)
        mark(libvirtd, "present")


@pytest.mark.parametrize("command", ["rewind", "restore"])
def test_half_loaded_disks_do_not_boot(libvirtd, store, past, command):
    if command == "restore":
        libvirtd.virsh("destroy", "web1")
    assert die_at("filled", *instantly(command, store, past)).wait(PATIENCE) == -signal.SIGKILL
    libvirtd.virsh("destroy", "web1")

    with pytest.raises(AssertionError, match="its-disks-are-half-loaded--see-consnap-status"):
        libvirtd.virsh("start", "web1")
    status = rig.status(store)
    assert status["state"] == "half_loaded" and "`consnap restore` point" in status["reason"]
    rig.consnap("restore", "--domain", "web1", "--store", store, status["reason"].split()[-1])
    assert marked(libvirtd) == "past"
    assert_unguarded(libvirtd, store)
