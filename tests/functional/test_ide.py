"""An IDE command that waits for the guest to start its transfer, which QEMU saves as a retry."""

import struct

import pytest

from tests.functional import rig
from tests.functional.test_rewind import rewind
from tests.guest.bare import BareMachine
from tests.guest.vm import MIB, Disk, wait_for

pytestmark = pytest.mark.usefixtures("each_qemu")

COUNT, SECTOR, DRIVE, COMMAND = 0x1F2, 0x1F3, 0x1F6, 0x1F7
START, STATUS, TABLE = 0xC000, 0xC002, 0xC004
WRITE_DMA = 0xCA
DATA = b"data" * 128


class Ide(BareMachine):
    def __init__(self, new_vm, folder):
        self.disk = Disk.create(folder, "disk0", "1M", device="ide-hd,bus=ide.0,unit=0")
        super().__init__(new_vm, folder, disks=[self.disk])
        self.enable(1, 1, START)
        self.store(MIB, struct.pack("<2I", 2 * MIB, 2**31 | len(DATA)))
        self.store(2 * MIB, DATA)
        self.do("outl", TABLE, MIB)

    def aim_at(self, sector):
        for port, value in ((DRIVE, 0xE0), (COUNT, 1), (SECTOR, sector)):
            self.do("outb", port, value)

    def order_a_write(self):
        self.do("outb", COMMAND, WRITE_DMA)

    def transfer(self):
        self.do("outb", START, 1)
        wait_for(lambda: not self.do("inb", STATUS) & 1, "the transfer")
        self.do("outb", START, 0)

    def written_sectors(self):
        image = self.disk.path.read_bytes()
        return [sector for sector in range(256) if image[sector * 512 :][:512] == DATA]


def test_a_guest_that_goes_on_does_not_get_the_retry(new_vm, folder, store):
    ide = Ide(new_vm, folder)
    ide.aim_at(5)
    ide.order_a_write()
    with rig.Session(ide.vm, store) as session:
        # The guest wins the race against the retry, for that waits until the machine runs.
        ide.vm.qmp("stop")
        session.point()
        ide.transfer()
        ide.vm.qmp("cont")
        session.point()
    ide.aim_at(9)
    ide.order_a_write()
    ide.transfer()
    assert ide.written_sectors() == [5, 9]


def test_a_rewind_forgets_the_command_and_its_undo_has_it(new_vm, folder, store):
    ide = Ide(new_vm, folder)
    ide.aim_at(5)
    with rig.Session(ide.vm, store) as session:
        past = session.point().id
    ide.aim_at(9)
    ide.order_a_write()
    undo = rewind(ide.vm, store, past)

    # Both in the machine and in the point that the rewind has added
    for again in (rig.newest_id(store), undo):
        ide.order_a_write()
        ide.transfer()
        assert ide.written_sectors() == [5]
        rewind(ide.vm, store, again)
    ide.transfer()
    assert ide.written_sectors() == [9]
