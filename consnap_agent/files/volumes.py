"""What a point's disks hold: partitions and logical volumes, and their file systems."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from xml.etree import ElementTree

from consnap_agent.files import paths
from consnap_agent.files.guestfs import Failure, Guestfs
from consnap_agent.machine import Shape

_ENCRYPTED = ("crypto_LUKS", "BitLocker")
_TAGS = {
    "UUID": "UUID",
    "LABEL": "LABEL",
    "PARTUUID": "PART_ENTRY_UUID",
    "PARTLABEL": "PART_ENTRY_NAME",
}
# The boot loader's code, and a Microsoft reserved partition
_WITHOUT_FILES = ("21686148-6449-6e6f-744e-656564454649", "e3c9e316-0b5c-4db8-817d-f92df00215ae")
# The types of an MBR's partitions that hold others
EXTENDED = {0x05, 0x0F, 0x85}


@dataclasses.dataclass(frozen=True)
class Disk:
    id: str
    # libvirt's target, which is not always the guest's name for it
    target: str = ""


@dataclasses.dataclass(frozen=True)
class Volume:
    device: bytes
    # For people: vda1, or group-volume for LVM
    name: str
    # As blkid gives them
    tags: dict[str, str]
    disk: Disk | None = None
    partition: str = ""

    @property
    def kind(self) -> str:
        return self.tags.get("TYPE", "")

    @property
    def is_encrypted(self) -> bool:
        return self.kind in _ENCRYPTED


def disks_of(shape: Shape) -> list[Disk]:
    """In the order in which a guest is likely to count them."""
    targets = {
        alias.get("name"): target.get("dev", "")
        for disk in ElementTree.fromstring(shape.domain_xml or "<a/>").iterfind("devices/disk")
        for alias in disk.iterfind("alias")
        for target in disk.iterfind("target")
    }

    def order(name: str) -> tuple[int, str]:
        return len(targets.get(name, name)), targets.get(name, name)

    regions = sorted(shape.of_kind("disk"), key=lambda disk: (disk.read_only, order(disk.name)))
    return [Disk(region.name, targets.get(region.name, "")) for region in regions]


def _tags(guestfs: Guestfs, device: bytes) -> dict[str, str]:
    try:
        words = [word.decode(errors="surrogateescape") for word in guestfs.strings("blkid", device)]
    except Failure:
        return {}
    # blkid puts a backslash before a space and the like.
    values = (re.sub(r"\\(.)", r"\1", value) for value in words[1::2])
    return dict(zip(words[::2], values, strict=False))


def _on_disks(guestfs: Guestfs, disks: Sequence[Disk]) -> Iterator[Volume]:
    partitions = guestfs.strings("list_partitions")
    for device, disk in zip(guestfs.strings("list_devices"), disks, strict=False):
        own = [each for each in partitions if each.removeprefix(device).isdigit()]
        name = disk.target or disk.id
        for each in own or [device]:
            number = each.removeprefix(device).decode()
            joint = "p" if number and name[-1].isdigit() else ""
            yield Volume(each, name + joint + number, _tags(guestfs, each), disk, number)


def _all(guestfs: Guestfs, disks: Sequence[Disk]) -> list[Volume]:
    def assembled(device: bytes) -> Volume:
        name = paths.shown(b"-".join(paths.parts(device)[1:]))
        return Volume(device, name, _tags(guestfs, device))

    found = [*_on_disks(guestfs, disks), *map(assembled, guestfs.strings("list_md_devices"))]
    # LVM's commands are slow, and a search through a history would run them at each point.
    if any(each.kind == "LVM2_member" for each in found):
        guestfs.do("lvm_scan", 1)
        found += map(assembled, guestfs.strings("lvs"))
    return found


def find(guestfs: Guestfs, disks: Sequence[Disk]) -> list[Volume]:
    """Leave out those that are not meant to have files of their own."""
    found: list[Volume] = []
    for volume in _all(guestfs, disks):
        is_bare = not volume.kind and volume.tags.get("PART_ENTRY_TYPE") in (
            *_WITHOUT_FILES,
            *map(hex, EXTENDED),
        )
        is_part = volume.kind.endswith("_member") or (
            volume.kind == "btrfs" and named(found, f"UUID={volume.tags.get('UUID')}")
        )
        if not (is_bare or is_part or volume.kind in ("swap", "swsuspend")):
            found.append(volume)
    return found


def _on_disk(volumes: Sequence[Volume], disk: Disk | None, partition: str) -> list[Volume]:
    return [each for each in volumes if disk and (each.disk, each.partition) == (disk, partition)]


def named(volumes: Sequence[Volume], source: str, disks: Sequence[Disk] = ()) -> list[Volume]:
    """Return those that an fstab's first field can mean."""
    source = re.sub("^/dev/disk/by-(uuid|label|partuuid|partlabel)/", r"\1=", source)
    key, _, value = source.partition("=")
    if tag := _TAGS.get(key.upper()):
        wanted = value.strip("\"'").casefold()
        return [each for each in volumes if each.tags.get(tag, "").casefold() == wanted != ""]

    if found := re.fullmatch("/dev/(vd|sd|hd|xvd)([a-z])([0-9]*)", source):
        bus, letter, partition = found.groups()
        alike = [disk for disk in disks if disk.target.startswith(bus)] or disks
        counted = alike[ord(letter) - ord("a") :][:1]
        exact = [disk for disk in disks if disk.target == bus + letter]
        return _on_disk(volumes, next(iter([*exact, *counted]), None), partition)

    def names(volume: Volume) -> tuple[str, str]:
        device = volume.device.decode(errors="surrogateescape")
        mapped = "-".join(part.replace("-", "--") for part in device.split("/")[2:])
        return device, f"/dev/mapper/{mapped}"

    return [each for each in volumes if not each.disk and source in names(each)]
