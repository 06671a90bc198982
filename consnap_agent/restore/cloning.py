"""Making a definition that can run beside its original. The guest sees none of the changes."""

import socket
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from consnap_agent.domain_xml import Definition, remove
from consnap_agent.errors import ConSnapError

# What QEMU creates on the host, and the attribute with its path
_PATHS = {
    "*[@type='file']/source": "path",
    "*[@type='unix']/source[@mode='bind']": "path",
    "*/log": "file",
    "audio[@type='file']": "path",
    "graphics": "socket",
    "graphics/listen": "socket",
    "interface/backend": "logFile",
    "rng/backend[@type='file']/source": "path",
    "rng/backend[@type='unix']/source[@mode='bind']": "path",
}
# Where QEMU listens, with the attributes for the host and the port
_PORTS = {
    ".//*[@type='tcp']/source[@mode='bind']": ("host", "service", socket.SOCK_STREAM),
    ".//*[@type='udp']/source[@mode='bind']": ("host", "service", socket.SOCK_DGRAM),
    "interface[@type='server']/source": ("address", "port", socket.SOCK_STREAM),
    "interface[@type='udp']/source/local": ("address", "port", socket.SOCK_DGRAM),
}
_CHARACTER_DEVICES = ("serial", "parallel", "console", "channel")


def _rename_files(devices: Element, name: str) -> None:
    for path, key in _PATHS.items():
        for element in devices.iterfind(f"{path}[@{key}]"):
            old = Path(element.attrib[key])
            if not old.is_relative_to("/dev"):
                element.set(key, str(old.with_name(f"{name}-{old.name}")))


def _free_port(host: str | None, kind: socket.SocketKind) -> str:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, 0, 0, kind, 0, socket.AI_PASSIVE)[0]
        with socket.socket(family, kind) as probe:
            probe.bind(address)
            return str(probe.getsockname()[1])
    except OSError as error:
        raise ConSnapError(
            f"the point's domain listens on {host!r}, where this host has no port to give "
            f"({error.strerror}); restore it on a host with that address, or use `consnap export`"
        ) from None


def _move_ports(devices: Element) -> Iterator[str]:
    # The first console repeats the first serial port.
    moved: dict[tuple[str | None, str, socket.SocketKind], str] = {}
    for path, (host, port, kind) in _PORTS.items():
        for element in devices.iterfind(f"{path}[@{port}]"):
            old = element.get(host), element.attrib[port], kind
            if old not in moved:
                moved[old] = _free_port(old[0], kind)
                yield f"it listens on port {moved[old]} in place of {old[1]}"
            element.set(port, moved[old])


def _free_screens(devices: Element) -> Iterator[str]:
    for screen in devices.iterfind("graphics"):
        if screen.get("autoport") == "no":
            screen.set("autoport", "yes")
            yield f"libvirt has chosen its {screen.get('type')} port: see `virsh domdisplay`"
        for key in screen.attrib.keys() & {"port", "tlsPort", "websocket"}:
            screen.set(key, "-1")


def _unplug_from_host(devices: Element) -> Iterator[str]:
    """Two readers of one pipe or port would each get a part of the input."""
    for device in devices:
        if device.tag in _CHARACTER_DEVICES and device.get("type") in ("dev", "pipe"):
            for source in device.iterfind("source"):
                yield f"its {device.tag} device is on a pty in place of {source.get('path')}"
            device.set("type", "pty")
            remove(device, "source")
    for interface in devices.iterfind("interface"):
        if interface.find("portForward") is not None:
            yield "no ports are forwarded to it"
        remove(interface, "target", "portForward")
        for source in interface.iterfind("source"):
            source.attrib.pop("portid", None)
            # The host's end of the tap
            remove(source, "ip", "route")
        for parameters in interface.iterfind("virtualport/parameters"):
            for key in ("interfaceid", "instanceid"):
                parameters.attrib.pop(key, None)
    for cid in devices.iterfind("vsock/cid"):
        if cid.get("auto") != "yes":
            yield f"libvirt has chosen its vsock address, in place of {cid.get('address')}"
        cid.attrib = {"auto": "yes"}
    # They guard the original's disks.
    remove(devices, "lease")


def separate(definition: Definition, name: str) -> list[str]:
    """Make it the new domain `name`. Return what its user must know of the changes."""
    definition.rename(name)
    devices = definition.devices
    if devices.find("tpm/backend") is not None and definition.emulated_tpm is None:
        raise ConSnapError(
            "the point's TPM is not libvirt's emulated one, so a new domain would share it; "
            "restore the point as its own domain"
        )
    _rename_files(devices, name)
    return [*_free_screens(devices), *_move_ports(devices), *_unplug_from_host(devices)]
