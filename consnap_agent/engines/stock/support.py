"""What cannot be captured exactly, and the remedy. The patched engine refuses the same."""

import contextlib
import re
from collections.abc import Container

from consnap_agent.engines import screening
from consnap_agent.engines.stock import disks, jobs
from consnap_agent.errors import CommandError
from consnap_agent.monitors.base import Monitor

OLDEST_QEMU = (7, 0)

_WRITES_RAM = "writes to guest memory from outside QEMU"
_WRITES_DISK = "writes to its disk past QEMU's block layer"
_LOSES_REQUEST = "cannot be saved in the middle of a request"
_REFUSED_DEVICES = {
    "vfio-": f"{_WRITES_RAM}; use an emulated or virtio device",
    "vhost-user-": f"{_WRITES_RAM}; use the virtio device in QEMU",
    "vhost-vdpa-": f"{_WRITES_RAM}; use the virtio device in QEMU",
    "ivshmem-": f"{_WRITES_RAM}; remove it",
    "x-pci-proxy-dev": f"{_WRITES_RAM}; emulate the device in QEMU",
    "vhost-scsi": f"{_WRITES_DISK}; use virtio-scsi",
    "scsi-block": f"{_WRITES_DISK}; use scsi-hd",
    "scsi-generic": f"{_WRITES_DISK}; use scsi-hd",
    "lsi53c8": f"{_LOSES_REQUEST}; use virtio-scsi",
    "am53c974": f"{_LOSES_REQUEST}; use virtio-scsi",
    "dc390": f"{_LOSES_REQUEST}; use virtio-scsi",
}


def _device_obstacle(monitor: Monitor) -> str | None:
    for folder in ("/machine/peripheral", "/machine/peripheral-anon"):
        for child in monitor.execute("qom-list", {"path": folder}):
            kind = child["type"].removeprefix("child<").removesuffix(">")
            for prefix, why in _REFUSED_DEVICES.items():
                if kind.startswith(prefix):
                    return f"device {kind} {why}"
    # QMP does not list network backends.
    network = monitor.execute("human-monitor-command", {"command-line": "info network"})
    if found := re.search(r"(\S+): index=\d+,type=(vhost-user|vhost-vdpa)", network):
        return (
            f"the {found[2]} network backend '{found[1]}' {_WRITES_RAM}; use a tap backend, with "
            "or without vhost-net"
        )
    return None


def _serial(monitor: Monitor, disk: disks.Disk) -> str:
    with contextlib.suppress(CommandError):
        return str(monitor.execute("qom-get", {"path": disk.device, "property": "serial"}))
    return ""


def _disk_obstacle(monitor: Monitor, unshared: Container[str]) -> str | None:
    found = disks.find(monitor)
    for node in jobs.nodes(monitor):
        details = node["image"].get("format-specific", {}).get("data", {})
        if node["encrypted"] or "encryption-format" in details:
            name = next((d.region.name for d in found if d.node == node["node-name"]), node["file"])
            return (
                f"disk '{name}' is encrypted, and the stock engine would spool it in clear; use "
                "the patched QEMU and an encrypted store, or detach it"
            )
    for disk in found:
        # Flash has no such property.
        with contextlib.suppress(CommandError):
            is_shared = monitor.execute("qom-get", {"path": disk.device, "property": "share-rw"})
            if is_shared and not disk.region.read_only and _serial(monitor, disk) not in unshared:
                return (
                    f"disk '{disk.region.name}' is shared, so others may write to it unseen; "
                    "detach it, or turn share-rw (libvirt's <shareable/>) off"
                )
    return None


def _migration_obstacle(monitor: Monitor) -> str | None:
    if reasons := monitor.execute("query-migrate").get("blocked-reasons"):
        return f"the VM's state cannot be saved ({reasons[0]}); remove what blocks migration"
    return None


def obstacle(monitor: Monitor, unshared: Container[str] = ()) -> str | None:
    return (
        _device_obstacle(monitor)
        or _disk_obstacle(monitor, unshared)
        or screening.obstacle(monitor)
        or _migration_obstacle(monitor)
    )
