"""Making a definition that has no way to the outside. The guest sees the same devices."""

import secrets
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from consnap_agent.domain_xml import QEMU, Definition, remove
from consnap_agent.errors import Unsupported

_HARMLESS_OPTIONS = ("-cpu", "-device", "-fw_cfg", "-global", "-machine", "-msg", "-smbios")
# They reach the host, and the guest's state would not load without them.
_BOUND = (
    "filesystem",
    "hostdev",
    "input[@type='passthrough']",
    "input[@type='evdev']",
    "interface[@type='hostdev']",
    "shmem",
    "smartcard",
    "tpm/backend[@type='passthrough']",
    "tpm/backend[@type='external']",
    "vsock",
)
_PORTS = ("serial", "parallel", "console", "channel")
_OF_THE_GUEST = ("address", "alias", "boot", "acpi", "driver", "mac", "model", "mtu", "rom", "link")


def _check(root: Element) -> None:
    bonds = [path for path in _BOUND if root.find(f"devices/{path}") is not None]
    bonds = [f"a {path.split('[')[0].split('/')[0]} device" for path in bonds]
    arguments = [each.get("value", "") for each in root.iterfind(f"{QEMU}commandline/{QEMU}arg")]
    bonds += [f"the option {a}" for a in arguments if a[:1] == "-" and a not in _HARMLESS_OPTIONS]
    if bonds:
        raise Unsupported(
            f"the point's domain has {bonds[0]}, through which a clone could reach outside; use "
            "`consnap files history`, or `consnap restore` points by hand"
        )


def _cut_nics(devices: Element, is_plugged: bool) -> list[str]:
    taps = []
    for nic in devices.iterfind("interface"):
        nic[:] = [child for child in nic if child.tag in _OF_THE_GUEST]
        nic.attrib = {"type": "ethernet"}
        taps.append(f"bisect{secrets.token_hex(4)}")
        SubElement(nic, "target", dev=taps[-1])
        if not is_plugged:
            remove(nic, "link")
            SubElement(nic, "link", state="down")
    return taps


def _move_ports(devices: Element, folder: Path) -> dict[str, str]:
    # libvirt repeats the first serial port as a console.
    for console in devices.findall("console"):
        if console.find("target[@type='serial']") is not None:
            devices.remove(console)
    sockets = {}
    for tag in _PORTS:
        for number, port in enumerate(devices.iterfind(tag)):
            remove(port, "log")
            if port.get("type") not in ("spicevmc", "qemu-vdagent"):
                remove(port, "source", "protocol")
                port.attrib = {"type": "unix"}
                path = sockets[f"{tag}{number}"] = str(folder / f"{tag}{number}")
                SubElement(port, "source", mode="bind", path=path)
    return sockets


def _silence_the_rest(devices: Element) -> None:
    for screen in devices.findall("graphics"):
        if (kind := screen.get("type", "")) in ("vnc", "spice"):
            screen.attrib = {"type": kind}
            remove(screen, "listen", "channel")
            SubElement(screen, "listen", type="none")
        else:
            devices.remove(screen)
    for audio in devices.iterfind("audio"):
        audio.set("type", "none")
        audio.attrib = {key: audio.attrib[key] for key in ("id", "type") if key in audio.attrib}
        audio[:] = []
    for redirection in devices.iterfind("redirdev"):
        if redirection.get("type") != "spicevmc":
            redirection.set("type", "null")
            remove(redirection, "source", "protocol")
    for backend in devices.iterfind("rng/backend[@model='egd']"):
        backend.clear()
        backend.set("model", "builtin")
    for watchdog in devices.iterfind("watchdog"):
        watchdog.set("action", "none")
    for backend in devices.iterfind("tpm/backend"):
        backend.attrib.pop("persistent_state", None)
    remove(devices, "lease")


class Isolated:
    """`taps` names each NIC's end on the host, and `sockets` each port's, as serial0."""

    def __init__(self, original: Definition, name: str, folder: Path, is_plugged: bool) -> None:
        root = ElementTree.fromstring(str(original))
        _check(root)
        # No dump is left behind, and Nova does not take it for one of its own.
        remove(root, "on_crash", "metadata")
        self.definition = Definition(ElementTree.tostring(root, "unicode"))
        self.definition.rename(name)
        self.definition.renew_generation_id()
        self.taps = _cut_nics(self.definition.devices, is_plugged)
        self.sockets = _move_ports(self.definition.devices, folder)
        _silence_the_rest(self.definition.devices)
