"""The libvirt definitions that the driver makes. None of this needs Nova."""

import copy
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from consnap_agent.domain_xml import QEMU
from consnap_agent.errors import Incompatible
from consnap_agent.service import hardware
from consnap_agent.service.handover import Mark

# What belongs to the host or to this very server. All else of a point is what its guest saw.
_OWN = (
    *("name", "uuid", "genid", "title", "metadata", "sysinfo", "seclabel", "resource"),
    *("cputune", "numatune", "memoryBacking", "memtune", "perf"),
)
_OWN_IN_OS = ("kernel", "initrd", "cmdline", "nvram")
_OWN_DEVICES = ("emulator", "graphics", "console", "audio")
# These reach out to the host, and must also sit where the guest knows them.
_BACKED_DEVICES = ("disk", "interface", "serial", "channel", "tpm")
_SEEN_BY_THE_GUEST = {
    "disk": ("address", "target", "boot"),
    "interface": ("address", "model", "rom", "boot"),
    "serial": ("address", "target"),
    "channel": ("address",),
    "tpm": (),
}
_GENERATION_DEVICE = "vmgenid0"

ElementTree.register_namespace("qemu", QEMU.strip("{}"))


def _text(root: Element) -> str:
    return ElementTree.tostring(root, "unicode")


def _devices(root: Element) -> Element:
    devices = root.find("devices")
    assert devices is not None
    return devices


def with_engine(xml: str, emulator: str | None) -> str:
    """Select the patched QEMU if any, and add a generation id, which needs ACPI on x86."""
    root = ElementTree.fromstring(xml)
    kind = root.find("os/type")
    if kind is not None and kind.get("arch", "x86_64") != "x86_64":
        return xml
    if emulator:
        _replace(_devices(root), Element("devices"), "emulator")
        SubElement(_devices(root), "emulator").text = emulator
    if root.find("features/acpi") is not None and root.find("genid") is None:
        SubElement(root, "genid")
    return _text(root)


def _generation_overrides(root: Element) -> list[tuple[Element, Element]]:
    return [
        (overrides, device)
        for overrides in root.findall(f"{QEMU}override")
        for device in overrides.findall(f"{QEMU}device[@alias='{_GENERATION_DEVICE}']")
    ]


def _drop_generation_override(root: Element) -> None:
    for overrides, device in _generation_overrides(root):
        overrides.remove(device)
        if not len(overrides):
            root.remove(overrides)


def generation_id(xml: str) -> str | None:
    """Return the id that QEMU is started with."""
    root = ElementTree.fromstring(xml)
    for _, device in _generation_overrides(root):
        for guid in device.iterfind(".//*[@name='guid']"):
            return guid.get("value")
    return root.findtext("genid") or None


def with_generation_id(xml: str, value: str) -> str:
    """For a start. A machine without the device stays without it."""
    root = ElementTree.fromstring(xml)
    if (element := root.find("genid")) is None:
        return xml
    element.text = value
    _drop_generation_override(root)
    return _text(root)


def with_generation_override(xml: str, value: str) -> str:
    """For a resume, at which libvirt makes <genid> up, and a migration, which may not change it."""
    root = ElementTree.fromstring(xml)
    if root.find("genid") is None:
        return xml
    _drop_generation_override(root)
    overrides = root.find(f"{QEMU}override")
    if overrides is None:
        overrides = SubElement(root, f"{QEMU}override")
    device = SubElement(overrides, f"{QEMU}device", alias=_GENERATION_DEVICE)
    frontend = SubElement(device, f"{QEMU}frontend")
    SubElement(frontend, f"{QEMU}property", name="guid", type="string", value=value)
    return _text(root)


def with_mark(xml: str, mark: Mark) -> str:
    root = ElementTree.fromstring(xml)
    mark.add_to(root)
    return _text(root)


def _replace(target: Element, source: Element, *tags: str) -> None:
    for tag in tags:
        for old in target.findall(tag):
            target.remove(old)
        target.extend(copy.deepcopy(source.findall(tag)))


def _partners(tag: str, then: list[Element], now: list[Element]) -> list[Element]:
    """Return, for each device of the point, the one that the server has in its place."""
    if len(then) != len(now):
        raise Incompatible(f"the point has {len(then)} of {tag}, and the server {len(now)}")
    keys = {"disk": hardware.identity_of, "interface": hardware.mac_of}
    by_key = {keys[tag](device): device for device in now} if tag in keys else {}
    kept = [by_key.get(keys[tag](device)) if by_key else None for device in then]
    others = iter(device for device in now if device not in kept)
    return [next(others) if partner is None else partner for partner in kept]


def for_restore(point_xml: str, fresh_xml: str) -> tuple[str, list[str]]:
    """Return the point's machine on the server's own disks, ports and files.

    With it come the MAC addresses of the ports that the point's guest does not know.
    """
    then, now = hardware.describe(point_xml), hardware.describe(fresh_xml)
    if then["sizes"] != now["sizes"]:
        raise Incompatible("the server's flavor differs from the point's")
    # A new server's volumes follow one another, where the old one's may have had a gap.
    if sorted(then["disks"].values()) != sorted(now["disks"].values()):
        found = hardware.disk_differences(then, now)
        raise Incompatible(f"the server's disks have changed: {', '.join(found)}")

    root, fresh = ElementTree.fromstring(point_xml), ElementTree.fromstring(fresh_xml)
    _replace(root, fresh, *(tag for tag in _OWN if tag != "genid" or root.find(tag) is not None))
    for old_os, new_os in zip(root.findall("os"), fresh.findall("os"), strict=True):
        # A kernel brings a ROM with it, so it cannot come or go.
        if (old_os.find("kernel") is None) != (new_os.find("kernel") is None):
            raise Incompatible("the point's image boots in another way than the server's")
        _replace(old_os, new_os, *_OWN_IN_OS)
    for old_cpus, new_cpus in zip(root.findall("vcpu"), fresh.findall("vcpu"), strict=True):
        old_cpus.attrib = new_cpus.attrib

    devices, fresh_devices = _devices(root), _devices(fresh)
    _replace(devices, fresh_devices, *_OWN_DEVICES)
    for tag in _BACKED_DEVICES:
        old = devices.findall(tag)
        for device, partner in zip(
            old, _partners(tag, old, fresh_devices.findall(tag)), strict=True
        ):
            novas_name = hardware.target_of(partner)
            _replace(partner, device, *_SEEN_BY_THE_GUEST[tag])
            for target in partner.iterfind("target") if tag == "disk" else ():
                target.set("dev", novas_name)
            devices.remove(device)
            devices.append(partner)
    return _text(root), [mac for mac in now["macs"] if mac not in then["macs"]]


def interface(xml: str, mac: str, *, link_up: bool = True) -> str:
    """Return the definition of one port."""
    ports = ElementTree.fromstring(xml).iterfind("devices/interface")
    port = next(port for port in ports if hardware.mac_of(port) == mac)
    if not link_up:
        _replace(port, Element("interface"), "link")
        SubElement(port, "link", state="down")
    return _text(port)


def config_drive_file(xml: str) -> str | None:
    for disk in ElementTree.fromstring(xml).iterfind("devices/disk"):
        if hardware.identity_of(disk) == hardware.CONFIG_DRIVE:
            is_raw = disk.find("driver[@type='raw']") is not None
            return next((s.get("file") for s in disk.iterfind("source") if is_raw), None)
    return None


def has_config_drive_in_rbd(xml: str) -> bool:
    disks = ElementTree.fromstring(xml).iterfind("devices/disk/source[@protocol='rbd']/..")
    return hardware.CONFIG_DRIVE in map(hardware.identity_of, disks)
