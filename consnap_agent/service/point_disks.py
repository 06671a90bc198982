"""A point's disks as Nova knows them, and their partners in another server."""

from collections.abc import Mapping
from xml.etree import ElementTree

from consnap_agent.machine import Region, Shape
from consnap_agent.service import hardware
from consnap_agent.service.hardware import Volume


def _aliases(domain_xml: str) -> dict[str, str]:
    return {
        hardware.identity_of(disk): alias.attrib["name"]
        for disk in ElementTree.fromstring(domain_xml).iterfind("devices/disk")
        for alias in disk.iterfind("alias")
    }


def disks_by_target(shape: Shape) -> dict[str, Region]:
    regions = {region.name: region for region in shape.of_kind("disk")}
    return {
        hardware.target_of(disk): regions[alias.attrib["name"]]
        for disk in ElementTree.fromstring(shape.domain_xml or "").iterfind("devices/disk")
        for alias in disk.iterfind("alias")
        if alias.attrib["name"] in regions
    }


def volumes(shape: Shape) -> list[Volume]:
    """In the order of their targets. One that was just being plugged in or out is missing."""
    regions, found = disks_by_target(shape), {}
    for disk in ElementTree.fromstring(shape.domain_xml or "").iterfind("devices/disk"):
        identity, target = hardware.identity_of(disk), hardware.target_of(disk)
        if hardware.is_volume(identity) and (region := regions.get(target)):
            bus = next(each.get("bus", "virtio") for each in disk.iterfind("target"))
            found[len(target), target] = Volume(
                id=identity, bus=bus, size=region.size, read_only=region.read_only
            )
    return [found[place] for place in sorted(found)]


def on_new_volumes(domain_xml: str, new_ids: Mapping[str, str]) -> str:
    """Return the definition as if the point had had these volumes in place of its own."""
    if not new_ids:
        return domain_xml
    root = ElementTree.fromstring(domain_xml)
    for serial in root.iterfind("devices/disk/serial"):
        serial.text = new_ids.get(serial.text or "", serial.text)
    return ElementTree.tostring(root, "unicode")


def new_names(point_xml: str, present_xml: str) -> dict[str, str]:
    """Return, by the name that QEMU had for each disk of the point, the name that it has now."""
    now = _aliases(present_xml)
    return {alias: now.get(identity, alias) for identity, alias in _aliases(point_xml).items()}
