"""Disks are captured at the same instant as RAM, whatever their kind."""

import json
import os

import pytest

from tests.functional import rig
from tests.guest.vm import MIB, Disk, qemu_img


def test_discards_and_zeroes_on_raw_and_qcow2_beside_a_config_drive(new_vm, folder, store):
    base, config = folder / "base.raw", folder / "config.raw"
    base.write_bytes(os.urandom(8 * MIB))
    config.write_bytes(os.urandom(MIB + 2048))
    overlay = folder / "overlay.qcow2"
    qemu_img("create", "-q", "-f", "qcow2", "-b", base, "-F", "raw", overlay, "16M")
    raw = Disk.create(folder, "raw", "16M")
    disks = [raw, Disk("overlay", overlay, "qcow2"), Disk("config", config, drive="readonly=on")]
    vm = new_vm(disks=disks).boot()

    def on_both(command):
        vm.run(f"for d in /dev/vda /dev/vdb; do {command} || exit; done")

    def write():
        on_both("workload noise 6 | dd of=$d bs=1M iflag=fullblock oflag=direct")

    def wipe():
        on_both("blkdiscard -o 4096 -l 3145728 $d && workload zero $d 4194304 1052672")

    write()
    with rig.Session(vm, store) as session:
        session.assert_exact(wipe)
        assert session.counters["disk-before-write"] >= 2 * 64
        wiped = session.assert_exact(write)
        assert wiped.disk_bytes >= 2 * 4 * MIB > wiped.stored_bytes
        session.assert_exact(wipe)


@pytest.mark.parametrize(
    ("extra", "device", "drive", "module", "node"),
    [
        ([], "virtio-blk-pci,ioeventfd=off", "cache=writeback", "", "vda"),
        (["-object", "iothread,id=io"], "virtio-blk-pci,iothread=io", "cache=none", "", "vda"),
        (["-device", "virtio-scsi-pci"], "scsi-hd", "aio=io_uring", "virtio_scsi sd_mod", "sda"),
        ([], "ide-hd", "cache=writeback", "ata_piix sd_mod", "sda"),
        ([], "virtio-blk-pci", "throttling.iops-total=400", "", "vda"),
    ],
    ids=["no-ioeventfd", "iothread", "virtio-scsi", "ide", "throttled"],
)
def test_each_kind_of_disk_is_exact_and_goes_on_after_a_restore(
    new_vm, folder, store, extra, device, drive, module, node
):
    disk = Disk.create(folder, "disk0", device=device, drive=drive)
    vm = new_vm(disks=[disk], extra=extra).boot()
    vm.run(f"for m in {module}; do modprobe $m; done; until [ -b /dev/{node} ]; do sleep .1; done")
    vm.run(f"workload disk /dev/{node} 1 0")
    with rig.Session(vm, store) as session:
        session.point(30)
        session.assert_exact()
        session.point(10)
    vm.check()
    vm.kill()
    for point in (20, "latest"):
        with rig.restored(vm, store, point) as copy:
            copy.check()


def test_a_huge_sparse_disk_costs_only_its_data(new_vm, folder, store):
    vm = new_vm(disks=[Disk.create(folder, "big", "100G", "qcow2")]).boot()
    vm.run("echo far-away | dd of=/dev/vda bs=1M seek=99999 conv=fsync")
    with rig.Session(vm, store) as session:
        assert session.point().disk_bytes == 64 * 1024
    rig.consnap("export", "--store", store, "latest", folder / "out")
    extents = json.loads(qemu_img("map", "--output=json", folder / "out/big.qcow2"))
    assert [(e["start"], e["length"]) for e in extents if e["data"]] == [(99999 * MIB, 65536)]


def test_a_disk_that_hangs_holds_up_points_but_not_the_guest(new_vm, folder, store):
    disk = Disk.create(folder, "disk0")
    hanging = Disk("disk0", f"blkdebug::{disk.path}")
    vm = new_vm(disks=[hanging]).boot()
    vm.run("workload ram 4 1000")
    with rig.Session(vm, store) as session:
        session.point()
        vm.hmp('qemu-io drive-disk0 "break write_aio stuck"')
        vm.run("(dd if=/bin/busybox of=/dev/vda count=1 oflag=direct &)")
        vm.run("until grep -q 1 /sys/block/vda/inflight; do sleep .1; done")
        end = session.epoch().end
        assert (end.outcome, end.reason) == ("busy", "the guest's disk I/O did not finish in 2 s")
        vm.check()

        vm.hmp('qemu-io drive-disk0 "resume stuck"')
        vm.run("dd if=/bin/workload of=/dev/vda count=1 oflag=direct")
        assert session.point().disk_bytes == 64 * 1024
