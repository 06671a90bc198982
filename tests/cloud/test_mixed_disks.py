"""Killing each party while a restore writes the disks, and comparing their bytes."""

import contextlib
import os
import shutil
import signal
from concurrent import futures

import pymysql
import pytest

from tests.cloud import rig
from tests.cloud.test_faults import CONTROLLERS, last_started, wait_for_the_service

MIB = 2**20
# Behind what the guest's own load uses
FIRST, CHUNKS = 4, 12


@pytest.fixture(scope="module")
def slow_flavor(admin):
    """A load then takes long enough to be caught in the middle."""
    flavor = {"id": "slow", "name": "slow", "ram": 192, "vcpus": 1, "disk": 1}
    admin.call("compute", "POST", "/flavors", {"flavor": flavor})
    limit = {"extra_specs": {"quota:disk_write_bytes_sec": str(3 * MIB)}}
    admin.call("compute", "POST", "/flavors/slow/os-extra_specs", limit)
    yield "slow"
    admin.call("compute", "DELETE", "/flavors/slow")


@pytest.fixture(scope="module")
def one(alice, slow_flavor, module_tenancy):
    protected = module_tenancy.protected(module_tenancy.server(flavorRef=slow_flavor))
    fill(protected.server, "old")
    protected.good = alice.point_now(protected.protection, pinned=True)
    return protected


def fill(server, word):
    with server.shell() as guest:
        guest.run(
            f"echo {word} >/tmp/word; (yes {word} || true) | "
            f"dd of=/dev/vda bs=1M seek={FIRST} count={CHUNKS} iflag=fullblock conv=fsync"
        )


def on_disk(server, host=None):
    """Return the instants that the disk has parts of, as the host reads it."""
    copy, number = rig.STATE / "disk.raw", (host or server.host)[-1]
    source = rig.STATE / f"host/nova/instances/{server.id}/disk"
    operands = f"if={source}", f"of={copy}", "bs=1M", f"count={FIRST + CHUNKS}"
    rig.run("on_host", number, "qemu-img", "dd", "-U", "-O", "raw", *operands)
    data, size = copy.read_bytes(), 4096
    words = {(word + "\n").encode() * (size // 4): word for word in ("old", "new")}
    return {words.get(data[at : at + size]) for at in range(FIRST * MIB, len(data), size)}


def assert_wholly(one, word):
    one.server.wait().assert_at_work(one.pids)
    with one.server.shell() as guest:
        assert guest.run("cat /tmp/word") == word
    assert on_disk(one.server) == {word}


def kill_qemu(server, host):
    name = server.show()["OS-EXT-SRV-ATTR:instance_name"]
    os.kill(int((rig.STATE / f"{host}/run/libvirt/qemu/{name}.pid").read_text()), signal.SIGKILL)


def is_off(server, host):
    return server.id not in rig.virsh(host, "list", "--uuid")


@contextlib.contextmanager
def halfway(alice, one, method):
    """Give a restore whose writer is held while the disk has parts of both instants."""
    fill(one.server, "new")
    host = one.server.host
    if method == "cold":
        one.server.act("os-stop", then="SHUTOFF")
    else:
        alice.point_now(one.protection)
    restore = alice.api.restores.create(protection_id=one.protection["id"], point_id=one.good["id"])
    rig.wait_for(lambda: "old" in on_disk(one.server, host), "the first bytes")
    writer = ("job", restore["id"]) if method == "cold" else ("worker", one.protection["id"])
    pid = last_started(*writer)
    os.kill(pid, signal.SIGSTOP)
    try:
        assert on_disk(one.server, host) == {"old", "new"}
        yield restore, host, pid
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


def assert_succeeds(alice, one, restore):
    done = alice.wait_for_restore(restore)
    assert (done["status"], done["disks"]) == ("succeeded", "restored"), done
    assert_wholly(one, "old")
    return done


def undo(alice, restore):
    undone = alice.wait_for_restore(alice.api.undo(restore["id"]))
    assert (undone["status"], undone["disks"]) == ("succeeded", "restored"), undone


def crash(one, restore, host):
    """All of the host's processes that matter end, and its /run loses the handover folder."""
    rig.services("kill", f"consnap-agent{host[-1]}", f"nova-{host}")
    for child in (("job", restore["id"]), ("worker", one.protection["id"])):
        with contextlib.suppress(ProcessLookupError):
            os.kill(last_started(*child), signal.SIGKILL)
    kill_qemu(one.server, host)
    for path in (rig.STATE / host / "run/consnap/handover").iterdir():
        path.unlink()


def assert_refused(server, action, arguments=None, then="SHUTOFF"):
    server.user.call("compute", "POST", f"/servers/{server.id}/action", {action: arguments})
    server.wait(then)
    actions = server.user.call("compute", "GET", f"/servers/{server.id}/os-instance-actions")
    assert actions["instanceActions"][0]["message"], actions
    assert is_off(server, server.host)


def test_a_cold_restore_outlasts_nova_compute_and_can_be_undone(alice, one):
    with futures.ThreadPoolExecutor() as pool:
        with halfway(alice, one, "cold") as (restore, host, _):
            first = rig.virsh(host, "domid", one.server.id)
            rig.services("kill", f"nova-{host}")
            # It reboots the server as it starts, and is not up until that is over.
            starting = pool.submit(rig.services, "start", f"nova-{host}")

            def another_domain():
                # For a moment there is none.
                with contextlib.suppress(AssertionError):
                    return rig.virsh(host, "domid", one.server.id) not in (first, "-")

            rig.wait_for(another_domain, "Nova's reboot")
            assert rig.virsh(host, "domstate", one.server.id) == "paused"
        starting.result()
    undo(alice, assert_succeeds(alice, one, restore))
    assert on_disk(one.server) == {"new"}
    alice.restore(one.protection, one.good)


@pytest.mark.parametrize("method", ["rewind", "cold"])
def test_a_restore_outlasts_qemu(alice, one, method):
    with halfway(alice, one, method) as (restore, host, _):
        kill_qemu(one.server, host)
    done = assert_succeeds(alice, one, restore)
    if method == "rewind":
        undo(alice, done)
        assert_wholly(one, "new")


@pytest.mark.parametrize("method", ["rewind", "cold"])
def test_a_restore_outlasts_libvirtd_and_all_of_the_service(alice, one, method):
    with halfway(alice, one, method) as (restore, host, writer):
        libvirtd, agent = f"libvirtd{host[-1]}", f"consnap-agent{host[-1]}"
        rig.services("kill", libvirtd, *CONTROLLERS)
        os.kill(writer, signal.SIGKILL)
        rig.services("kill", agent)
        # An agent's start gives it libvirt's new socket.
        rig.services("start", libvirtd)
        rig.services("start", agent, *CONTROLLERS)
    wait_for_the_service(alice)
    assert_succeeds(alice, one, restore)


def test_a_crashed_host_does_not_resume_the_guest_until_the_restore_has_finished(alice, one):
    option = rig.STATE / "etc/nova.conf.d/resume.conf"
    with contextlib.ExitStack() as revive:
        with halfway(alice, one, "rewind") as (restore, host, _):
            revive.callback(rig.services, "start", f"consnap-agent{host[-1]}")
            crash(one, restore, host)
        # Nova resumes only a guest that it last saw running, and may have noticed the pause.
        with pymysql.connect(unix_socket="/run/mysqld/mysqld.sock", autocommit=True) as database:
            running = "UPDATE nova.instances SET power_state = 1 WHERE uuid = %s"
            database.cursor().execute(running, [one.server.id])
        option.write_text("[DEFAULT]\nresume_guests_state_on_host_boot = true\n")
        revive.callback(option.unlink)
        rig.services("start", f"nova-{host}")
        one.server.wait("ERROR")
        assert_refused(one.server, "reboot", {"type": "HARD"}, then="ERROR")
        assert "may mix two instants" in one.server.show()["fault"]["message"]
        assert on_disk(one.server) == {"old", "new"}
    assert_succeeds(alice, one, restore)


def test_an_evacuated_server_stays_off_until_its_owner_undoes_the_restore(alice, admin, one):
    server = one.server
    with contextlib.ExitStack() as revive:
        with halfway(alice, one, "rewind") as (restore, host, _):
            revive.callback(wait_for_the_service, alice)
            revive.callback(rig.services, "start", f"nova-{host}", f"consnap-agent{host[-1]}")
            crash(one, restore, host)

        # These hosts share no disks, so the other is given what shared storage would show it.
        other = {"compute1": "compute2", "compute2": "compute1"}[host]
        here, there = (rig.STATE / name / "nova/instances" for name in (host, other))
        for folder in ("_base", server.id):
            rig.run("cp", "--archive", "--no-clobber", here / folder, there)
        rig.wait_until_nova_misses(host)
        server.act("evacuate", {}, then="SHUTOFF", by=admin)
        shutil.rmtree(here / server.id)

        failed = alice.wait_for_restore(restore)
        assert (failed["status"], failed["disks"]) == ("failed", "mixed"), failed
        shown = alice.openstack("consnap", "restore", "show", restore["id"], "--wait", status=1)
        assert "may mix two instants" in shown.stderr and "restore undo" in shown.stderr

        assert_refused(server, "os-start")
        assert_refused(server, "resize", {"flavorRef": "large"})
        server.act("shelve", then="SHELVED_OFFLOADED")
        server.act("unshelve", then="SHUTOFF")
        assert_refused(server, "rescue", {}, then="ERROR")
        assert_refused(server, "reboot", {"type": "HARD"}, then="ERROR")
        assert on_disk(server) == {"old", "new"}

        undo(alice, failed)
        assert_wholly(one, "new")
    server.act("reboot", {"type": "HARD"})
