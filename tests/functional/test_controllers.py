"""Disk controllers for which the test guest has no driver, at work under the firmware's."""

import pytest

from tests.functional import rig
from tests.functional.test_rewind import rewind
from tests.guest.vm import Disk, wait_for

# For ever: have the BIOS read eight sectors, and count each success at 0x500.
BOOT_CODE = bytes.fromhex("31c0 8ed8 8ec0 b80802 b90100 b600 bb0080 cd13 7204 ff060005 ebeb")
CONTROLLERS = {
    "sata": ("ahci,id=hba", "ide-hd,bus=hba.0"),
    "usb": ("qemu-xhci", "usb-storage"),
    "megasas": ("megasas", "scsi-hd"),
    "mptsas": ("mptsas1068", "scsi-hd"),
}


def assert_reads_go_on(vm):
    def count():
        return vm.hmp("xp /1hx 0x500")

    for _ in range(3):
        before = count()
        wait_for(lambda before=before: count() != before, "another read")


@pytest.mark.parametrize("name", CONTROLLERS)
def test_it_goes_on_through_points_and_rewinds(new_vm, folder, store, name):
    controller, device = CONTROLLERS[name]
    disk = Disk.create(folder, "disk0", device=f"{device},bootindex=0")
    with open(disk.path, "r+b") as image:
        image.write(BOOT_CODE.ljust(510, b"\0") + b"\x55\xaa")
    vm = new_vm(memory="16M", disks=[disk], extra=["-device", controller])
    vm.boot_arguments = list
    vm.launch().qmp("cont")
    assert_reads_go_on(vm)
    with rig.Session(vm, store) as session:
        points = [session.point(30).id for _ in range(3)]
    assert_reads_go_on(vm)
    for point in points:
        rewind(vm, store, point)
        assert_reads_go_on(vm)
