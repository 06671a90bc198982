"""Disks are captured at the same instant as RAM, whatever their kind."""

import pytest

from tests.functional import rig
from tests.guest.vm import Disk


@pytest.mark.parametrize(
    ("extra", "device", "drive", "module", "node"),
    [
        ([], "virtio-blk-pci,ioeventfd=off", "cache=writeback", "", "vda"),
        (["-object", "iothread,id=io"], "virtio-blk-pci,iothread=io", "cache=none", "", "vda"),
        (["-device", "virtio-scsi-pci"], "scsi-hd", "aio=io_uring", "virtio_scsi sd_mod", "sda"),
        (["-device", "pvscsi"], "scsi-hd", "cache=writeback", "vmw_pvscsi sd_mod", "sda"),
        ([], "ide-hd", "cache=writeback", "ata_piix sd_mod", "sda"),
        ([], "virtio-blk-pci", "throttling.iops-total=400", "", "vda"),
    ],
    ids=["no-ioeventfd", "iothread", "virtio-scsi", "pvscsi", "ide", "throttled"],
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
        assert end.outcome == "busy"
        assert end.reason == "the guest's disk I/O did not finish in 2 s, on 'disk0'"
        vm.check()

        vm.hmp('qemu-io drive-disk0 "resume stuck"')
        vm.run("dd if=/bin/workload of=/dev/vda count=1 oflag=direct")
        assert session.point().disk_bytes == 4096
