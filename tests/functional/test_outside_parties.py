"""No disk, block job or TPM lengthens the pause, and no disk is held for another.

The party hangs outright, so a pause that waited for it would never end. The benchmark has times.
"""

import time
from concurrent import futures

import pytest

from tests.functional import rig
from tests.guest import swtpm
from tests.guest.vm import Disk, Vm

pytestmark = pytest.mark.usefixtures("each_qemu")

IOTHREAD = ["-object", "iothread,id=io"]
# For two disks: what the machine needs, their devices, the guest's modules, and its names for them
BUSES = {
    "virtio-blk": ([], ["virtio-blk-pci"] * 2, "", ["vda", "vdb"]),
    "iothread": (IOTHREAD, ["virtio-blk-pci,iothread=io"] * 2, "", ["vda", "vdb"]),
    "virtio-scsi": (
        [*IOTHREAD, "-device", "virtio-scsi-pci,iothread=io"],
        ["scsi-hd,scsi-id=0,lun=0", "scsi-hd,scsi-id=0,lun=1"],
        "virtio_scsi sd_mod",
        ["$(ls /sys/bus/scsi/devices/*:0:0:0/block)", "$(ls /sys/bus/scsi/devices/*:0:0:1/block)"],
    ),
    "ide-and-virtio": ([], ["ide-hd", "virtio-blk-pci"], "ata_piix sd_mod", ["sda", "vda"]),
    "virtio-and-ide": ([], ["virtio-blk-pci", "ide-hd"], "ata_piix sd_mod", ["vda", "sda"]),
}
# blkdebug resumes a request in the main loop, which QEMU 10.0 aborts on if it is an I/O thread's.
BUSES["plain-scsi"] = (["-device", "virtio-scsi-pci"], *BUSES["virtio-scsi"][1:])


def two_disks(new_vm, folder, bus, second_drive="discard=unmap", prefix=""):
    """Boot with a disk that works flat out, and return the guest and its path for the second."""
    extra, devices, modules, nodes = BUSES[bus]
    healthy = Disk.create(folder, "healthy", device=devices[0])
    path = Disk.create(folder, "second").path
    second = Disk("second", f"{prefix}{path}", drive=second_drive, device=devices[1])
    vm = new_vm(disks=[healthy, second], extra=extra).boot()
    vm.run(f"for m in {modules}; do modprobe $m; done")
    vm.run(f"until [ -b /dev/{nodes[0]} -a -b /dev/{nodes[1]} ]; do sleep .1; done")
    vm.run(f"workload disk /dev/{nodes[0]} 1 0")
    return vm, vm.run(f"echo /dev/{nodes[1]}")


def writes(vm, drive="drive-healthy"):
    (stats,) = (each for each in vm.qmp("query-blockstats") if each["device"] == drive)
    return stats["stats"]["wr_operations"]


def share_of_time_at_work(vm, action):
    """Return what `action` returns, and in what share of looks the healthy disk had got on."""
    counts = []
    with futures.ThreadPoolExecutor() as pool:
        result = pool.submit(action)
        while not result.done():
            counts.append(writes(vm))
            time.sleep(0.1)
    return result.result(), len(set(counts)) / len(counts)


def in_flight(node):
    return f"/sys/block/{node.removeprefix('/dev/')}/inflight"


@pytest.mark.parametrize("bus", ["virtio-blk", "plain-scsi", "ide-and-virtio", "virtio-and-ide"])
def test_a_hung_disk_holds_up_neither_the_guest_nor_its_other_disk(new_vm, folder, store, bus):
    vm, node = two_disks(new_vm, folder, bus, prefix="blkdebug::")
    with rig.Session(vm, store) as session:
        session.point()
        vm.hmp('qemu-io drive-second "break write_aio stuck"')
        vm.run(f"(dd if=/bin/busybox of={node} count=1 oflag=direct &)")
        vm.run(f"until grep -q 1 {in_flight(node)}; do sleep .1; done")

        epoch, share = share_of_time_at_work(vm, session.epoch)
        assert (epoch.end.outcome, epoch.instant) == ("busy", None)
        assert epoch.end.reason == "the guest's disk I/O did not finish in 2 s, on 'second'"
        assert share > 0.5

        vm.hmp('qemu-io drive-second "resume stuck"')
        session.point(3)
    vm.check()


@pytest.mark.parametrize("bus", ["iothread", "virtio-scsi"])
def test_points_come_beside_a_long_queue_and_lose_none_of_its_requests(new_vm, folder, store, bus):
    vm, node = two_disks(new_vm, folder, bus)
    # Far apart, so that nothing merges their requests
    read = f"dd if={node} of=/dev/null iflag=direct bs=4k skip=${{n}}00 2>&-"
    vm.run(f"for n in $(seq 8); do (while :; do {read}; done &) done")

    def throttle(iops):
        assert vm.hmp(f"block_set_io_throttle drive-second 0 0 0 {iops} 0 0") == ""

    with rig.Session(vm, store) as session:
        session.point()
        # The queue then takes longer than a disk that finishes nothing is waited for.
        throttle(3)
        epoch, share = share_of_time_at_work(vm, session.epoch)
        assert epoch.point, epoch.end
        assert share > 0.5

        throttle(40)
        waiting = [epoch.point.id, session.point(3).id]
        session.assert_exact()
    vm.check()
    vm.kill()

    for point in waiting:
        with rig.restored(vm, store, point) as copy:
            copy.check()
            # A request that was lost would stay in flight.
            copy.run(f"while grep -q [1-9] {in_flight(node)}; do killall -STOP dd; sleep .1; done")


@pytest.mark.parametrize("bus", ["virtio-blk", "iothread", "virtio-scsi"])
def test_points_come_while_a_mirrors_target_hangs(new_vm, folder, store, bus):
    vm, _ = two_disks(new_vm, folder, bus)
    target = {"driver": "null-co", "size": 32 * 2**20, "latency_ns": 3600 * 10**9}
    with rig.Session(vm, store) as session:
        session.point()
        vm.qmp("blockdev-add", node_name="target", **target)
        vm.qmp(
            "blockdev-mirror", job_id="job", device="drive-healthy", target="target", sync="full"
        )
        vm.wait_for_progress(100)
        last = session.point(10)
    (job,) = vm.qmp("query-block-jobs")
    assert not job["ready"]
    vm.kill()
    with rig.restored(vm, store, last.id) as copy:
        copy.check()


@pytest.mark.parametrize("device", ["tpm-tis", "tpm-crb"])
def test_a_stopped_tpm_holds_up_points_at_most(stack, folder, store, device):
    tpm = stack.enter_context(swtpm.Swtpm(folder / "tpm", device))
    vm = stack.enter_context(Vm(folder / "vm", extra=tpm.arguments)).boot()
    vm.run("workload ram 4 1000")
    states = {}
    with rig.Session(vm, store) as session:
        for _ in range(2):
            vm.run(swtpm.extend_command())
            state = swtpm.read_state(vm)
            states[session.point().id] = state
        assert len(set(states.values())) == 2

        # The guest has not used it since, so there is nothing to ask.
        with tpm.stopped():
            states[session.point(3).id] = state

        vm.run(swtpm.extend_command())
        state = swtpm.read_state(vm)
        with tpm.stopped():
            epoch = session.epoch()
            assert (epoch.end.outcome, epoch.instant) == ("busy", None)
            assert "TPM emulator" in epoch.end.reason
            vm.wait_for_progress()
        states[session.point().id] = state

        # Points fall between the commands of a guest that keeps using it.
        vm.run(
            f"(until [ -e /run/enough ]; do {swtpm.extend_command()} || exit; done &) &>/dev/null"
        )
        session.point(20)
        vm.run("touch /run/enough; while pidof dd; do sleep .1; done")
    assert len(set(states.values())) == 3

    for point, state in states.items():
        rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, point)
        assert swtpm.read_state(vm) == state
    vm.check()
