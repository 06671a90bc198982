"""Returning a running QEMU to a point."""

import os
import re
import shlex
import signal
import subprocess
import sys
import uuid
from unittest import mock

import numpy as np
import pytest
from qemu.qmp import ExecuteError

from consnap_agent.engines.cow import CowEngine
from consnap_agent.errors import CommandError, RewindFailed
from consnap_agent.restore.rewind import Rewinder
from tests.functional import oracle, rig
from tests.guest.vm import MIB, NICS, PATIENCE, ROOT, Disk, Vm, patched_qemu, wait_for

pytestmark = pytest.mark.usefixtures("each_qemu")

REVERSE_ARP = b"\xff" * 6 + bytes.fromhex("525400123456 8035")


def rewind(vm, store, point):
    """Return the safety point."""
    output = rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, point).stdout
    return int(output.split()[-1])


def refused_rewind(vm, store, point):
    return rig.refusal("rewind", "--qmp", vm.qmp_path, "--store", store, point)


def boot_with_recorded_frames(new_vm, frames):
    """A real boot, for loading a saved one would announce the NIC too."""
    return Vm.boot(new_vm(extra=[*NICS, "-object", f"filter-dump,id=d,netdev=net0,file={frames}"]))


def mark(vm, word):
    """Leave a word in RAM and on the disk, amid data that takes many records to rewind."""
    vm.run(f"echo {word} >/tmp/word && workload noise 4 >/tmp/bulk")
    vm.run("cat /tmp/word /tmp/bulk | dd of=/dev/vda bs=1M seek=16 conv=fsync")


def marked(vm):
    on_disk = "dd if=/dev/vda bs=4K skip=4096 count=1 iflag=direct 2>/dev/null | head -n 1"
    assert vm.run(on_disk) == vm.run("cat /tmp/word")
    vm.check()
    return vm.run("cat /tmp/word")


def protect_once(vm, store):
    result = rig.consnap("protect", "--qmp", vm.qmp_path, "--store", store, "--count", 1)
    return rig.newest_id(store), result.stderr


@pytest.fixture
def past(busy_vm, store):
    """A point at which the word was `past`. It is `present` now."""
    mark(busy_vm, "past")
    point, _ = protect_once(busy_vm, store)
    mark(busy_vm, "present")
    return point


def test_ram_disks_and_devices_return_exactly_and_so_does_an_undo(new_vm, folder, store):
    disks = [Disk.create(folder, "disk0"), Disk.create(folder, "disk1", format="qcow2")]
    vm = new_vm(cpus=2, disks=disks, extra=[*NICS, "-device", "VGA"]).boot()
    vm.run("workload ram 8 0 && workload trim /dev/vda 2 0 && workload trim /dev/vdb 2 0")
    vm.start_network_load()
    with rig.Session(vm, store) as session:
        (early, at_early), (late, at_late) = session.witnessed_point(), session.witnessed_point()
    pids = [load.pid for load in vm.check()]

    def arrives(point, expected):
        """The VM is paused, and so stays as the rewind leaves it."""
        safety = rewind(vm, store, point)
        assert vm.status() == "paused"
        assert oracle.dump(vm).differences(expected) == {}
        assert rig.differences(store, rig.newest_id(store), expected) == {}
        return safety

    vm.qmp("stop")
    at_present = oracle.dump(vm)
    undo = arrives(early.id, at_early)
    arrives(late.id, at_late)
    arrives(undo, at_present)
    arrives(early.id, at_early)

    vm.qmp("cont")
    assert [load.pid for load in vm.check()] == pids
    with rig.Session(vm, store) as session:
        session.assert_exact()


def test_the_next_point_is_exact_on_the_same_engine(busy_vm, store):
    with rig.Session(busy_vm, store) as session:
        for _ in range(3):
            target = session.point()
            mark(busy_vm, "later")
            session.point(2)
            result = Rewinder(rig.open_store(store), session.capturer).rewind(target.id)
            assert 8 * MIB <= result.written_bytes < 64 * MIB
            assert session.assert_exact().series == target.series


def test_protect_carries_on_along_a_new_branch_and_the_undo_works(busy_vm, store):
    mark(busy_vm, "past")
    with rig.Protect(busy_vm, store) as protect:
        past = protect.wait_for_points()
        mark(busy_vm, "present")
        abandoned = protect.wait_for_points()
        arguments = ["rewind", "--qmp", busy_vm.qmp_path, "--store", store]
        output = rig.consnap(*arguments, rig.points(store)[past - 1]["taken_at"]).stdout
        assert marked(busy_vm) == "past"
        protect.wait_for_points()

        undo = shlex.split(re.search("to undo: consnap (.*)", output)[1])
        points = rig.points(store)
        safety, branch, following = points[int(undo[-1]) - 1 :][:3]
        assert (safety["kind"], safety["pinned"]) == ("safety", True)
        assert (branch["kind"], branch["parent"]) == ("rewind", past)
        assert following["parent"] == branch["id"]
        assert following["stored_bytes"] < points[0]["stored_bytes"] / 10

        rig.consnap(*undo)
        assert marked(busy_vm) == "present"
        protect.stop()
    busy_vm.kill()
    for point, word in ((abandoned, "present"), (following["id"], "past")):
        with rig.restored(busy_vm, store, point) as copy:
            assert marked(copy) == word


def test_a_restored_vm_is_protected_and_restored_again(busy_vm, store, past):
    busy_vm.kill()
    with rig.restored(busy_vm, store, past, qemu=patched_qemu()) as copy:
        with rig.Session(copy, store) as session:
            mark(copy, "second-life")
            again = session.assert_exact()
        rewind(copy, store, past)
        assert marked(copy) == "past"
    with rig.restored(busy_vm, store, again.id) as copy:
        assert marked(copy) == "second-life"


def die_at(step, *arguments):
    command = [sys.executable, "-m", "tests.functional.dying", step, *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT)


def kill_a_rewind(vm, store, point, step):
    process = die_at(step, "rewind", "--qmp", vm.qmp_path, "--store", store, point)
    assert process.wait(PATIENCE) == -signal.SIGKILL
    wait_for(lambda: not vm.qmp("query-consnap")["attached"], "QEMU to notice")


def test_a_rewind_that_is_killed_at_any_step_is_finished_or_rolled_back(busy_vm, store, past):
    for step, half_rewound, word in [
        ("paused", False, "present"),
        ("intent-written", False, "present"),
        ("reset", True, "past"),
        ("half-written", True, "past"),
        ("loaded", False, "past"),
        ("branched", False, "past"),
    ]:
        kill_a_rewind(busy_vm, store, past, step)
        assert busy_vm.status() == ("paused" if half_rewound else "running"), step
        if half_rewound:
            assert rig.status(store)["state"] == "rewinding"
            for command, arguments in (("cont", {}), ("migrate", {"uri": "exec:cat >/dev/null"})):
                with pytest.raises(ExecuteError, match="half rewound"):
                    busy_vm.qmp(command, **arguments)

        _, news = protect_once(busy_vm, store)
        assert ("finished a rewind" in news) == (word == "past"), step
        assert (busy_vm.status(), rig.status(store)["state"]) == ("running", "stopped")
        assert marked(busy_vm) == word, step
        mark(busy_vm, "present")

    with rig.Session(busy_vm, store) as session:
        session.assert_exact()
    rig.consnap("verify", "--store", store)


def test_the_command_finishes_a_rewind_when_the_protection_dies_in_it(busy_vm, store, past, stack):
    protect = die_at("half-written", "protect", "--qmp", busy_vm.qmp_path, "--store", store)
    stack.callback(protect.kill)
    wait_for(lambda: rig.newest_id(store) > past + 1, "points")
    safety = rewind(busy_vm, store, past)
    assert protect.wait() == -signal.SIGKILL
    assert marked(busy_vm) == "past"
    rewind(busy_vm, store, safety)
    assert marked(busy_vm) == "present"


def test_a_target_that_is_damaged_meanwhile_is_rolled_back(busy_vm, store, past):
    kill_a_rewind(busy_vm, store, past, "half-written")
    with rig.open_store(store).reading() as history:
        safety = history.state(history.catalog.newest())
        lost = history.state(history.point(past))
    # The safety point stays whole, and so do the keys of its deltas.
    lost = lost[~np.isin(lost["position"], [safety["position"], safety["key_position"]])]
    for entry in lost[lost["length"] > 0][::50]:
        rig.flip_a_bit(store, entry)
    _, news = protect_once(busy_vm, store)
    assert "the guest is back as it was" in news
    assert marked(busy_vm) == "present"


def test_a_new_qemu_that_has_not_run_finishes_the_rewind_of_a_dead_one(busy_vm, store, past):
    kill_a_rewind(busy_vm, store, past, "half-written")
    busy_vm.kill()
    busy_vm.launch()
    # If it cannot even begin, the disks are still mixed, and that must stay on record.
    refusing = mock.patch.object(CowEngine, "reset", side_effect=CommandError("GenericError", "no"))
    with rig.Session(busy_vm, store) as session, refusing:
        rewinder = Rewinder(rig.open_store(store), session.capturer)
        with pytest.raises(RewindFailed, match="so did going back"):
            rewinder.finish_interrupted()
    protect_once(busy_vm, store)
    busy_vm.qmp("cont")
    assert marked(busy_vm) == "past"


@pytest.mark.parametrize(
    ("extra", "prepare", "state"),
    [
        (
            ["-device", "pvpanic-pci", "-action", "panic=pause"],
            "modprobe pvpanic-pci",
            "guest-panicked",
        ),
        (["-no-reboot", "-no-shutdown"], "echo -1 >/proc/sys/kernel/panic", "shutdown"),
        ([], "true", "running"),
    ],
    ids=["panicked", "shut-down", "hung"],
)
def test_a_dead_guest_is_rescued(new_vm, store, extra, prepare, state):
    vm = new_vm(extra=extra).boot()
    vm.run(f"{prepare} && workload ram 8 1000")
    with rig.Protect(vm, store) as protect:
        alive = protect.wait_for_points()
        vm.send("echo c >/proc/sysrq-trigger")
        wait_for(lambda: "Kernel panic" in vm.log() and vm.status() == state, "the panic")
        if state != "running":
            protect.wait_for(lambda: state in rig.status(store)["reason"], "the status")
        rewind(vm, store, alive)
        assert vm.status() == "running"
        vm.wait_for_progress()
        assert [load.errors for load in vm.loads("check")] == [0]
        protect.wait_for_points()


def test_timers_fire_the_clock_goes_back_and_the_nic_announces_itself(new_vm, folder, store):
    frames = folder / "frames.pcap"
    vm = boot_with_recorded_frames(new_vm, frames)
    with rig.Protect(vm, store) as protect:
        protect.wait_for_points()
        vm.run("(sleep 4 && touch /tmp/fired) >/dev/null &")
        sleeping = protect.wait_for_points(2)
        vm.run("until [ -e /tmp/fired ]; do sleep .1; done; sleep 3")
        before = float(vm.run("workload clock"))
        assert b"\x80\x35" not in frames.read_bytes()[24:]
        rewind(vm, store, sleeping)
        assert float(vm.run("workload clock")) < before - 2
        vm.run("until [ -e /tmp/fired ]; do sleep .1; done")
    assert REVERSE_ARP in frames.read_bytes()


def test_a_guest_that_stays_paused_announces_itself_only_once_it_runs(new_vm, folder, store):
    frames = folder / "frames.pcap"
    vm = boot_with_recorded_frames(new_vm, frames)
    with rig.Protect(vm, store) as protect:
        point = protect.wait_for_points()
    vm.qmp("stop")
    rewind(vm, store, point)
    assert REVERSE_ARP not in frames.read_bytes()
    vm.qmp("cont")
    wait_for(lambda: REVERSE_ARP in frames.read_bytes(), "the announcement")


def test_each_life_of_a_point_has_its_own_generation_id(new_vm, store):
    def seen_by_the_guest(vm):
        guid = vm.qmp("query-vm-generation-id")["guid"]
        vm.qmp("pmemsave", val=190 * MIB, size=2 * MIB, filename=str(vm.folder / "top"))
        assert uuid.UUID(guid).bytes_le in (vm.folder / "top").read_bytes()
        return guid

    vm = new_vm(extra=["-device", "vmgenid,guid=auto"]).boot()
    point, _ = protect_once(vm, store)
    ids = [seen_by_the_guest(vm)]
    for _ in range(2):
        rewind(vm, store, point)
        ids.append(seen_by_the_guest(vm))
    vm.kill()
    for _ in range(2):
        with rig.restored(vm, store, point) as copy:
            ids.append(seen_by_the_guest(copy))
    assert len(set(ids)) == 5


def test_refusals_name_the_cause_and_change_nothing(busy_vm, store, past):
    def refused(point):
        folders = [store / name for name in ("segments", "index", "journal", "pins")]
        before = rig.tree(*folders)
        busy_vm.event_names()
        busy_vm.events.clear()
        line = refused_rewind(busy_vm, store, point)
        assert busy_vm.event_names() == []
        assert rig.tree(*folders) == before
        return line

    assert f"the nearest is point {past}," in refused("2020-01-01 00:00")
    assert "there is no point 77" in refused(77)

    busy_vm.qmp("device_add", driver="virtio-rng-pci", id="rng", addr="9")
    line = refused(past)
    assert "device virtio-rng-pci at 0000:00:09.0 was added" in line
    assert "restore it cold with `consnap export`" in line

    busy_vm.qmp("block_resize", device="drive-disk0", size=24 * MIB)
    assert f"disk 'disk0' had {32 * MIB} bytes and has {24 * MIB}" in refused(past)
    with rig.Protect(busy_vm, store) as protect:
        protect.wait_for_points()
        assert "disk 'disk0' had" in refused_rewind(busy_vm, store, past)
        protect.wait_for_points()
    assert {point["kind"] for point in rig.points(store)} == {"timed"}
    assert marked(busy_vm) == "present"


def test_a_disk_that_has_grown_is_empty_beyond_the_points_end_until_the_undo(busy_vm, store, past):
    def beyond():
        with open(busy_vm.options["disks"][0].path, "rb") as image:
            return os.pread(image.fileno(), 7, 40 * MIB)

    busy_vm.qmp("block_resize", device="drive-disk0", size=48 * MIB)
    wait_for(lambda: int(busy_vm.run("cat /sys/block/vda/size")) == 48 * 2048, "the new size")
    busy_vm.run("echo beyond | dd of=/dev/vda bs=1M seek=40 conv=fsync")
    safety = rewind(busy_vm, store, past)
    assert (marked(busy_vm), beyond()) == ("past", bytes(7))
    with rig.Session(busy_vm, store) as session:
        session.assert_exact()
    rewind(busy_vm, store, safety)
    assert (marked(busy_vm), beyond()) == ("present", b"beyond\n")


def test_a_damaged_point_is_refused_before_the_guest_is_touched(busy_vm, store, past):
    with rig.open_store(store).reading() as history:
        point = history.point(past)
        (disk,) = history.shape(point).of_kind("disk")
        rig.flip_a_bit(store, history.state(point)[history.shape(point).spans[disk]][256])
    busy_vm.event_names()
    busy_vm.events.clear()
    assert f"point {past} cannot be restored" in refused_rewind(busy_vm, store, past)
    assert (busy_vm.event_names(), rig.newest_id(store)) == ([], past)
    assert marked(busy_vm) == "present"


def test_a_read_only_disk_with_other_contents_is_refused(new_vm, folder, store):
    config = Disk.create(folder, "config", "1M", drive="readonly=on")
    vm = new_vm(disks=[config]).boot()
    point, _ = protect_once(vm, store)
    vm.kill()
    config.path.write_bytes(os.urandom(MIB))
    vm.boot()
    assert "the read-only disk 'config' has other contents" in refused_rewind(vm, store, point)
    assert (vm.status(), rig.newest_id(store)) == ("running", point)


def test_devices_that_refuse_their_state_are_rolled_back(busy_vm, store, past):
    """The same devices, but with a feature less, which only loading them shows."""
    busy_vm.kill()
    busy_vm.options["extra"] += ["-global", "virtio-blk-device.indirect_desc=off"]
    busy_vm.boot().run("workload ram 4 1000")
    mark(busy_vm, "reborn")
    assert "the guest is back as it was" in refused_rewind(busy_vm, store, past)
    assert marked(busy_vm) == "reborn"
