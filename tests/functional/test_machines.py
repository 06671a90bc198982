"""What differs between machine types, and between versions of QEMU."""

import shutil
import struct
from pathlib import Path

import pytest

from consnap_agent.engines.stock.engine import StockEngine
from tests.functional import oracle, rig
from tests.guest.bare import BareMachine
from tests.guest.vm import MIB, NICS, Disk, Flash, patched_qemu, qemu_versions, wait_for

OVMF = Path("/usr/share/OVMF")
VARIABLES = "/sys/firmware/efi/efivars"
VENDOR = "3c1f7a52-8d04-4b6e-9a37-5e2c90d1f8ab"


def test_q35_with_uefi_is_exact_and_rewinds_its_variables(each_qemu, new_vm, folder, store):
    shutil.copy(OVMF / "OVMF_VARS_4M.fd", folder / "variables")
    flashes = [
        Flash("code", OVMF / "OVMF_CODE_4M.fd", drive="readonly=on"),
        Flash("variables", folder / "variables"),
    ]
    disks = [*flashes, Disk.create(folder, "disk0")]
    vm = new_vm(memory="256M", disks=disks, extra=["-machine", "q35", *NICS]).boot()
    vm.run(f"modprobe efivarfs && mount -t efivarfs none {VARIABLES}")
    vm.run("workload ram 4 0 && workload trim /dev/vda 2 0")
    vm.start_network_load(200)

    def set_variable(name):
        # The first four bytes say that it is kept in flash.
        vm.run(rf"printf '\7\0\0\0{name}' | dd of={VARIABLES}/{name}-{VENDOR}")

    def variables(guest):
        """As the firmware has them now, and not as the kernel remembers."""
        return guest.run(f"for f in {VARIABLES}/*-{VENDOR}; do tail -c +5 $f; done")

    with rig.Session(vm, store) as session:
        session.point()
        set_variable("a")
        point, dump = session.witnessed_point(lambda: set_variable("b"))
        assert rig.differences(store, point.id, dump) == {}
        session.assert_exact()
    assert variables(vm) == "ab"

    vm.qmp("stop")
    rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, point.id)
    assert oracle.dump(vm).differences(dump) == {}
    vm.qmp("cont")
    pids = [load.pid for load in vm.check()]
    assert variables(vm) == "a"

    with rig.Session(vm, store, StockEngine) as session:
        with session.watching_commands([], lambda: set_variable("c")):
            assert "firmware's variables" in session.epoch().end.reason
        session.assert_exact(lambda: None)
    vm.kill()
    with rig.restored(vm, store, point.id) as copy:
        assert ([load.pid for load in copy.check()], variables(copy)) == (pids, "a")


def test_a_live_migration_after_points_loses_no_write(each_qemu, new_vm, folder, store):
    """Under TCG, 7.2 loses some unless it is patched."""
    vm = new_vm(memory="96M").boot()
    vm.run("workload ram 1 0")
    with rig.Session(vm, store) as session:
        session.point(2)
        with open(folder / "stream", "wb") as file:
            vm.pass_fd("stream", file.fileno())
        # So slow at the end that the guest's pages take several passes
        vm.qmp("migrate-set-parameters", downtime_limit=1, max_bandwidth=64 * MIB)
        vm.qmp("migrate", uri="fd:stream")

        def passes():
            now = vm.qmp("query-migrate")
            return (
                9 if now["status"] == "completed" else now.get("ram", {}).get("dirty-sync-count", 0)
            )

        wait_for(lambda: passes() >= 5, "five passes")
        vm.qmp("migrate-set-parameters", downtime_limit=1000)
        wait_for(lambda: vm.qmp("query-migrate")["status"] == "completed", "the migration")
    moved = new_vm("moved", memory="96M").load(folder / "stream")
    assert oracle.dump(moved).differences(oracle.dump(vm)) == {}


# Where the system's own is the latest, the history only moves to a new process.
@pytest.mark.parametrize("old", qemu_versions()[:-1] or qemu_versions())
def test_a_history_survives_an_upgrade_of_qemu(new_vm, folder, store, old):
    extra = ["-machine", f"pc-i440fx-{old}", *NICS, "-device", "VGA"]
    vm = new_vm(disks=[Disk.create(folder, "disk0")], extra=extra, qemu=patched_qemu(old)).boot()
    vm.run("workload ram 4 0 && workload trim /dev/vda 2 0")
    vm.start_network_load(200)
    with rig.Session(vm, store) as session:
        (early, at_early), late = session.witnessed_point(), session.point()
    pids = [load.pid for load in vm.check()]
    vm.kill()

    with rig.restored(vm, store, late.id, qemu=patched_qemu(qemu_versions()[-1])) as upgraded:
        assert [load.pid for load in upgraded.check()] == pids
        with rig.Session(upgraded, store) as session:
            assert session.assert_exact().parent == late.id

        upgraded.qmp("stop")
        rig.consnap("rewind", "--qmp", upgraded.qmp_path, "--store", store, early.id)
        assert oracle.dump(upgraded).differences(at_early) == {}
        upgraded.qmp("cont")
        assert [load.pid for load in upgraded.check()] == pids


def test_the_frame_buffer_is_that_of_the_instant(each_qemu, new_vm, folder, store):
    """The firmware has a driver for virtio-gpu, and its shell draws what is typed."""
    vm = new_vm(memory="128M", extra=["-device", "virtio-gpu-pci", "-rtc", "clock=vm"])
    vm.boot_arguments = lambda: ["-bios", "/usr/share/ovmf/OVMF.fd"]
    # It writes to every serial port, and would wait for one that nobody reads.
    vm.launch().hang_up()
    vm.qmp("cont")
    wait_for(lambda: "Shell>" in vm.log(), "the firmware's shell")

    def screen():
        vm.qmp("screendump", filename=str(folder / "screen"))
        return (folder / "screen").read_bytes()

    def type_until_the_screen_changes():
        before = screen()
        wait_for(lambda: vm.hmp("sendkey x") or screen() != before, "the screen to change")

    with rig.Session(vm, store) as session:
        for _ in range(10):
            vm.hmp("sendkey a")
            session.point()
        seen = []

        def at_instant():
            seen.extend([oracle.dump(vm).devices, screen()])
            vm.qmp("cont")
            type_until_the_screen_changes()

        point = session.epoch(at_instant, stay_paused=True).point
    rig.consnap("export", "--store", store, point.id, folder / "out")
    assert len(seen[0]) > MIB
    assert oracle.read_export(folder / "out").devices == seen[0]

    vm.qmp("stop")
    rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, point.id)
    assert screen() == seen[1]
    vm.qmp("cont")
    type_until_the_screen_changes()


def test_a_display_answers_the_command_that_was_in_its_ring(each_qemu, new_vm, folder, store):
    """The test is the driver. It leaves the device as a pause does that comes just after a kick."""
    machine = BareMachine(new_vm, folder, ["-device", "virtio-gpu-pci,addr=4"])
    vm, do = machine.vm, machine.do
    registers, descriptors, offered, used, request, reply = 0xE0000000, *range(MIB, 6 * MIB, MIB)
    machine.enable(4, 0, registers)
    # Virtio 1.0, the three parts of the first queue, and "the driver is ready"
    for offset, value in ((8, 1), (12, 1), (32, descriptors), (40, offered), (48, used)):
        do("writel", registers + offset, value)
    do("writew", registers + 28, 1)
    do("writeb", registers + 20, 15)

    get_display_info, display_info = 0x100, 0x1101
    do("writel", request, get_display_info)
    machine.store(descriptors, struct.pack("<QIHHQIHH", request, 24, 1, 1, reply, 408, 2, 0))
    machine.store(offered, struct.pack("<3H", 0, 1, 0))
    with rig.Session(vm, store) as session:
        point = session.point()
    assert do("readl", reply) == 0

    rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, point.id)
    wait_for(lambda: do("readl", reply) == display_info, "the display's reply")
