"""The ways in which guest RAM can change behind an engine's back."""

import os
import re
from pathlib import Path

import pytest

from consnap_agent.engines.cow import CowEngine
from consnap_agent.restore.rewind import Rewinder
from tests.functional import oracle, rig
from tests.guest.vm import MIB, Disk, wait_for

BALLOON = ["-device", "virtio-balloon-pci,id=balloon,free-page-reporting=on"]
ALWAYS_PROTECT = {"copy_ahead": "0B"}


def resident(vm):
    with open(f"/proc/{vm.process.pid}/statm") as file:
        return int(file.read().split()[1]) * 4096 - vm.qmp("query-consnap")["staging-used"]


def test_pages_first_touched_during_an_epoch_restore_as_zeroes(new_vm, store):
    vm = new_vm(memory="512M").boot()
    with rig.Session(vm, store, **ALWAYS_PROTECT) as session:
        point, before = session.witnessed_point(lambda: vm.run("workload ram 128 1"))
        following, after = session.witnessed_point(lambda: None)
    untouched = after.ram["pc.ram"][1].keys() - before.ram["pc.ram"][1].keys()
    assert len(untouched) > 100 * 256
    assert rig.differences(store, point.id, before) == {}
    assert rig.differences(store, following.id, after) == {}


def test_a_round_too_large_to_copy_is_copied_in_part_and_protected_for_the_rest(new_vm, store):
    vm = new_vm().boot()
    vm.run("workload ram 64 2000")
    with rig.Session(vm, store, staging="256MiB", copy_ahead="4MiB") as session:
        session.point()
        vm.wait_for_progress(3000)
        session.counters.clear()
        session.assert_exact()
    assert session.counters["copied-ahead"] >= 3 * 256 - 8
    assert session.counters["active"] >= 1000


def inflate_balloon(vm):
    vm.run("rm /tmp/data")
    vm.qmp("balloon", value=128 * MIB)
    wait_for(lambda: vm.qmp("query-balloon")["actual"] <= 128 * MIB, "the balloon")


def report_free_pages(vm):
    before = resident(vm)
    vm.run("rm /tmp/data")
    wait_for(lambda: resident(vm) < before - 16 * MIB, "free pages to be reported")


@pytest.mark.parametrize("discard", [inflate_balloon, report_free_pages])
def test_discards_in_and_between_epochs(new_vm, store, discard):
    vm = new_vm(memory="256M", extra=BALLOON).boot()

    def fill():
        vm.qmp("balloon", value=256 * MIB)
        wait_for(lambda: vm.qmp("query-balloon")["actual"] == 256 * MIB, "the balloon")
        vm.run("workload noise 96 >/tmp/data")

    with rig.Session(vm, store, staging="512MiB", **ALWAYS_PROTECT) as session:
        fill()
        session.assert_exact(lambda: discard(vm))
        assert session.counters["discard"] > 1000

        fill()
        session.point()
        discard(vm)
        session.assert_exact(lambda: None)


def test_several_blocks_with_shared_memory_video_ram_and_ram_above_4_gib(new_vm, store):
    extra = [
        *("-object", "memory-backend-memfd,id=low,size=3G,share=on"),
        *("-object", "memory-backend-ram,id=high,size=1280M"),
        *("-numa", "node,memdev=low", "-numa", "node,memdev=high"),
        *("-device", "VGA"),
    ]
    vm = new_vm(memory="4352M", extra=extra).boot()
    vm.run("mkdir /run/low /run/high && workload ram 8 2000")
    vm.run("mount -t tmpfs -o mpol=bind:0 t /run/low && mount -t tmpfs -o mpol=bind:1 t /run/high")
    vram = vm.run("head -c 18 $(dirname $(grep -l 0x030000 /sys/bus/pci/devices/*/class))/resource")

    def scribble(value):
        vm.run("for n in low high; do workload noise 4 | dd conv=notrunc of=/run/$n/f; done")
        vm.run(f"devmem {int(vram, 16) + MIB} 32 {value}")

    with rig.Session(vm, store, **ALWAYS_PROTECT) as session:
        session.point()
        scribble(1)
        checksums = vm.run("md5sum /run/*/f")
        point, dump = session.witnessed_point(lambda: scribble(2))
    assert rig.differences(store, point.id, dump) == {}
    assert all(dump.ram[name][1] for name in ("low", "high"))
    assert any(256 in pages for name, (_, pages) in dump.ram.items() if name.endswith("vga.vram"))

    vm.kill()
    with rig.restored(vm, store) as copy:
        copy.check()
        assert copy.run("md5sum /run/*/f") == checksums


def test_direct_reads_into_unsaved_pages_are_caught(new_vm, folder, store):
    disk = Disk.create(folder, "disk0", drive="cache=none,aio=native")
    vm = new_vm(disks=[disk]).boot()
    vm.run("workload noise 1 >/dev/vda && sync && workload disk /dev/vda 1 0")
    with rig.Session(vm, store, **ALWAYS_PROTECT) as session:
        session.point()
        vm.wait_for_progress(1000)
        session.counters.clear()
        session.assert_exact(lambda: vm.wait_for_progress(1000))
    assert session.counters["dma-fault"] > 20


def test_a_reboot_leaves_no_change_unseen(new_vm, store):
    vm = new_vm(extra=["-device", "cirrus-vga"]).boot()

    def reboot():
        vm.qmp("system_reset")
        vm.wait_for_boot()

    with rig.Session(vm, store) as session:
        session.point()
        reboot()
        session.assert_exact(lambda: None)
        session.epoch(reboot)
        session.assert_exact(lambda: None)


def test_a_write_that_goes_round_the_protection_makes_no_point(new_vm, store):
    """A write to shared memory's file stands for every way in which a kernel may lose it."""
    extra = [
        "-object",
        "memory-backend-memfd,id=ram,size=192M,share=on",
        "-M",
        "memory-backend=ram",
    ]
    vm = new_vm(extra=extra).launch()
    files = Path(f"/proc/{vm.process.pid}/fd").iterdir()
    (memory,) = (path for path in files if "memfd" in os.readlink(path))

    def write(text):
        with open(memory, "r+b") as file:
            os.pwrite(file.fileno(), text, 100 * MIB)

    write(b"at the instant")
    with rig.Session(vm, store, **ALWAYS_PROTECT) as session:
        epoch = session.epoch(lambda: write(b"after it"))
        assert not epoch.point
        assert "let 1 protected pages be overwritten" in epoch.end.reason
        point = session.point()
    assert rig.differences(store, point.id, oracle.dump(vm)) == {}


def engine_with_remainder(pages):
    class Engine(CowEngine):
        def attach_arguments(self, settings):
            return super().attach_arguments(settings) | {"x-max-remainder": pages}

    return Engine


def first_busy_epoch(session):
    """A loaded host may keep the guest from writing anything for a moment."""
    return wait_for(lambda: (e := session.epoch()).end.outcome == "busy" and e, "a busy epoch")


def test_the_pause_takes_on_no_more_than_its_remainder(hard_working_vm, store, folder):
    vm, most = hard_working_vm, 32
    with rig.Session(vm, store, engine_with_remainder(0)) as session:
        epoch = first_busy_epoch(session)
        assert not epoch.instant and "too fast for a short pause" in epoch.end.reason
    vm.hmp(f"logfile {folder}/trace")
    vm.hmp("log trace:consnap_remainder,trace:consnap_pause")

    def pauses():
        """Of those that came as far as RAM: the pages left, and whether the instant was taken."""
        found = re.findall(r"(\d+) dirty pages\n.* taken (\d)", (folder / "trace").read_text())
        return [(int(pages), taken == "1") for pages, taken in found]

    def has_given_up_a_pause():
        session.epoch()
        return not all(taken for _, taken in pauses())

    with rig.Session(vm, store, engine_with_remainder(most)) as session:
        wait_for(has_given_up_a_pause, "a pause with too much left")
        last = session.point(2)
        assert [(pages, taken) for pages, taken in pauses() if taken != (pages <= most)] == []
        session.assert_exact()
    assert vm.event_names().count("STOP") == 1
    vm.check()
    vm.kill()
    with rig.restored(vm, store, last.id) as copy:
        copy.check()


def test_a_guest_too_busy_for_points_can_still_be_rewound(hard_working_vm, store):
    vm = hard_working_vm
    vm.run("echo past >/tmp/word")
    with rig.Session(vm, store) as session:
        past = session.point()
    vm.run("echo present >/tmp/word")
    with rig.Session(vm, store, engine_with_remainder(0)) as session:
        first_busy_epoch(session)
        Rewinder(rig.open_store(store), session.capturer).rewind(past.id)
    assert vm.run("cat /tmp/word") == "past"
    vm.check()
