"""What a Nova server was made of, read from its libvirt definition."""

import re
from typing import NotRequired, TypedDict
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

ROOT_DISK = "disk"
CONFIG_DRIVE = "disk.config"
RESCUE_DISK = "disk.rescue"
# Their state or their other end lies outside the point.
_BOUND_TO_HOST = ("tpm", "hostdev", "filesystem", "shmem", "memory")
_FLAVOR_FIELDS = {"ram": "memory"} | {name: name for name in ("vcpus", "disk", "ephemeral", "swap")}


class Volume(TypedDict):
    id: str
    bus: str
    size: int
    read_only: bool


class Hardware(TypedDict):
    flavor_id: str
    flavor_name: str
    # By the names that Nova's API has for a flavor's sizes
    sizes: dict[str, int]
    image_id: str
    # By target, such as vda: Nova's name for a local disk, or a volume's id
    disks: dict[str, str]
    macs: list[str]
    bound_to_host: list[str]
    # Only for a point, which has their sizes
    volumes: NotRequired[list[Volume]]
    disk_sizes: NotRequired[dict[str, int]]
    # The id, in Barbican, of the secret with which a vTPM's state is encrypted
    tpm_secret: NotRequired[str]
    # The targets of the disks that QEMU decrypts
    encrypted_disks: NotRequired[list[str]]


def _child(element: Element, path: str) -> dict[str, str]:
    found = element.find(path)
    return {} if found is None else found.attrib


def target_of(disk: Element) -> str:
    return _child(disk, "target").get("dev", "")


def mac_of(interface: Element) -> str:
    return _child(interface, "mac").get("address", "")


def identity_of(disk: Element) -> str:
    """Nova gives a volume its id as a serial, and ends a local disk's name the same everywhere."""
    source = _child(disk, "source")
    place = source.get("file") or source.get("dev") or source.get("name") or ""
    local = re.search(r"disk(\.\w+)*$", place)
    return disk.findtext("serial") or (local[0] if local else place)


def is_volume(identity: str) -> bool:
    return not identity.startswith("disk")


def volume_ids(made_of: Hardware) -> set[str]:
    return set(filter(is_volume, made_of["disks"].values()))


def boots_from_volume(made_of: Hardware) -> bool:
    return ROOT_DISK not in made_of["disks"].values() and bool(volume_ids(made_of))


def shareable_volumes(domain_xml: str) -> set[str]:
    disks = ElementTree.fromstring(domain_xml).iterfind("devices/disk[shareable]")
    return {identity_of(disk) for disk in disks if disk.find("readonly") is None}


def bonds(made_of: Hardware, *, may_start_tpm: bool) -> list[str]:
    """Return the kinds of device that keep a point from being started anew."""
    is_tpm_free = may_start_tpm and "tpm_secret" in made_of
    return [kind for kind in made_of["bound_to_host"] if kind != "tpm" or not is_tpm_free]


def has_network_disk(domain_xml: str) -> bool:
    return ElementTree.fromstring(domain_xml).find("devices/disk[@type='network']") is not None


def describe(domain_xml: str) -> Hardware:
    root = ElementTree.fromstring(domain_xml)
    nova = "metadata/{*}instance/{*}"
    flavor = _child(root, f"{nova}flavor")
    made_of = Hardware(
        flavor_id=flavor.get("id", ""),
        flavor_name=flavor.get("name", ""),
        sizes={
            name: int(root.findtext(f"{nova}flavor/{{*}}{tag}") or 0)
            for name, tag in _FLAVOR_FIELDS.items()
        },
        image_id=_child(root, f"{nova}root").get("uuid", ""),
        disks={target_of(disk): identity_of(disk) for disk in root.iterfind("devices/disk")},
        macs=[mac_of(interface) for interface in root.iterfind("devices/interface")],
        bound_to_host=[tag for tag in _BOUND_TO_HOST if root.find(f"devices/{tag}") is not None],
    )
    if secret := _child(root, "devices/tpm/backend/encryption").get("secret"):
        made_of["tpm_secret"] = secret
    disks = root.iterfind("devices/disk")
    if encrypted := [target_of(disk) for disk in disks if disk.find(".//encryption") is not None]:
        made_of["encrypted_disks"] = encrypted
    return made_of


def disk_differences(then: Hardware, now: Hardware) -> list[str]:
    old, new = then["disks"], now["disks"]
    return [
        f"{target} was {old.get(target, 'absent')} and is {new.get(target, 'absent')}"
        for target in sorted(old.keys() | new.keys())
        if old.get(target) != new.get(target)
    ]
