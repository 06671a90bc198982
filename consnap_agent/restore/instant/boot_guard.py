"""Keeping a libvirt domain from booting while its disks are half loaded.

Its stored definition gets an argument that no QEMU accepts, and that the refusal then quotes.
"""

import contextlib
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

from consnap_agent import virt
from consnap_agent.domain_xml import QEMU
from consnap_agent.errors import MonitorError, UnknownDomain

ARGUMENT = "-its-disks-are-half-loaded--see-consnap-status"
_NOVA = "http://openstack.org/xmlns/libvirt/nova/"


def guarded(definition: str) -> str:
    root = ElementTree.fromstring(unguarded(definition))
    if (line := root.find(f"{QEMU}commandline")) is None:
        line = ElementTree.SubElement(root, f"{QEMU}commandline")
    # Last, where it cannot pass for another option's value
    line.insert(len(line.findall(f"{QEMU}arg")), line.makeelement(f"{QEMU}arg", {}))
    line.findall(f"{QEMU}arg")[-1].set("value", ARGUMENT)
    return ElementTree.tostring(root, "unicode")


def unguarded(definition: str) -> str:
    root = ElementTree.fromstring(definition)
    for line in root.findall(f"{QEMU}commandline"):
        for argument in line.findall(f"{QEMU}arg[@value='{ARGUMENT}']"):
            line.remove(argument)
        if not len(line):
            root.remove(line)
    return ElementTree.tostring(root, "unicode")


def _stored(domain: Any) -> str:
    libvirt = virt.bindings()
    return str(domain.XMLDesc(libvirt.VIR_DOMAIN_XML_INACTIVE | libvirt.VIR_DOMAIN_XML_SECURE))


def is_up(domain: Any) -> bool:
    return ARGUMENT in _stored(domain)


def _redefine(uuid: str, change: Callable[[str], str]) -> None:
    try:
        with contextlib.closing(virt.connect()) as connection, contextlib.suppress(UnknownDomain):
            domain = virt.find(connection, uuid)
            # Nova defines its servers anew at each start, and its driver has a guard of its own.
            if domain.isPersistent() and _NOVA not in (stored := _stored(domain)):
                connection.defineXML(change(stored))
    except virt.bindings().libvirtError as error:
        raise MonitorError(f"cannot change the definition of domain {uuid}: {error}") from None


def put_up(uuid: str) -> None:
    _redefine(uuid, guarded)


def lift(uuid: str) -> None:
    _redefine(uuid, unguarded)
