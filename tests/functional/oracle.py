"""What a paused VM holds, and what an export holds, found without any of ConSnap's code.

RAM is read from outside through /proc, disks from their files with qemu-img, and the devices
with a stock QEMU command. The export's stream is read by the parser below.
"""

import dataclasses
import re
import struct
import tempfile
from pathlib import Path

from tests.guest.vm import qemu_img

PAGE = 4096
_ZERO_PAGE = bytes(PAGE)
_PIECE = 256 * PAGE


@dataclasses.dataclass
class Contents:
    """For each RAM block and disk, its size and the digests of its pages that are not zero."""

    ram: dict
    disks: dict
    devices: bytes

    def differences(self, other):
        found = {}
        for mine, theirs in ((self.ram, other.ram), (self.disks, other.disks)):
            for name in mine.keys() | theirs.keys():
                (size, pages), (other_size, other_pages) = (
                    side.get(name, (None, {})) for side in (mine, theirs)
                )
                if size != other_size:
                    found[name] = f"size {size} against {other_size}"
                elif pages is None or other_pages is None:
                    continue
                elif wrong := sorted({page for page, _ in pages.items() ^ other_pages.items()}):
                    found[name] = f"{len(wrong)} pages, from {[hex(page) for page in wrong[:8]]}"
        return found


def _digest(page):
    """SipHash, keyed for this process. SHA's vector code is slow in an emulated host."""
    return hash(page)


def _digests(file, start, size):
    file.seek(start)
    pages = {}
    for offset in range(0, size, _PIECE):
        piece = file.read(min(_PIECE, size - offset))
        assert len(piece) == min(_PIECE, size - offset)
        if piece != bytes(len(piece)):
            for within in range(0, len(piece), PAGE):
                if (page := piece[within : within + PAGE]) != _ZERO_PAGE:
                    pages[(offset + within) // PAGE] = _digest(page)
    return size, pages


def _image(path, format):
    with tempfile.NamedTemporaryFile() as raw:
        qemu_img("convert", "-U", "-f", format, "-O", "raw", path, raw.name)
        return _digests(raw, 0, Path(raw.name).stat().st_size)


def ram_blocks(vm):
    """Return the address and size of each RAM block in QEMU's process.

    An unpatched QEMU 7.2 tells only the main block's address, and the others have None.
    """
    row = r"(\S+) +\d+ \w+ +0x\S+ (0x\S+) 0x\S+ *(0x\S+)?"
    blocks = {
        name: (int(address, 16) if address else None, int(size, 16))
        for name, size, address in re.findall(row, vm.hmp("info ramblock"))
    }
    name, address = re.search(r"\((.*)\) is (0x\S+)", vm.hmp(f"gpa2hva {_PIECE}")).groups()
    return blocks | {name: (int(address, 16) - _PIECE, blocks[name][1])}


def dump(vm):
    assert vm.status() != "running"
    # For a VM that is paused already, all that this does is flush the disks.
    vm.qmp("stop")
    with open(f"/proc/{vm.process.pid}/mem", "rb", buffering=0) as memory:
        ram = {
            name: _digests(memory, address, size) if address else (size, None)
            for name, (address, size) in ram_blocks(vm).items()
        }
    disks = {disk.id: _image(disk.path, disk.format) for disk in vm.options["disks"]}
    vm.qmp("xen-save-devices-state", filename=str(vm.folder / "devices"), live=False)
    return Contents(ram, disks, (vm.folder / "devices").read_bytes()[8:])


def _read_stream(file):
    def number(format):
        return struct.unpack(format, file.read(struct.calcsize(format)))[0]

    def name():
        return file.read(number("B")).decode()

    assert file.read(9) == b"QEVM\0\0\0\3\7"
    file.read(number(">I"))
    assert (number("B"), number(">I") > 0, name(), number(">I"), number(">I")) == (
        1,
        1,
        "ram",
        0,
        4,
    )

    sizes, total = {}, number(">Q") - 0x04
    while sum(sizes.values()) < total:
        block = name()
        sizes[block] = number(">Q")
    ram = {block: (size, {}) for block, size in sizes.items()}
    seen = 0
    while (word := number(">Q")) != 0x10:
        seen += PAGE
        if not word & 0x20:
            pages = ram[name()][1]
        if word & 0x02:
            assert file.read(1) == b"\0"
        elif (page := file.read(PAGE)) != _ZERO_PAGE:
            pages[word // PAGE] = _digest(page)
    assert seen == total, "each page must come once"

    assert file.read(5)[0] == 0x7E
    rest = file.read()
    return ram, rest[: rest.rindex(b'{"page_size"') - 5]


def read_export(folder):
    with open(Path(folder, "state.migration"), "rb") as file:
        ram, devices = _read_stream(file)
    disks = {}
    for path in Path(folder).glob("*.qcow2"):
        qemu_img("check", path)
        disks[path.stem] = _image(path, "qcow2")
    return Contents(ram, disks, devices)
