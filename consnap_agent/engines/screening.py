"""What the agent refuses under every engine, because QEMU cannot see it or need not care."""

import re
import time
from collections.abc import Iterator
from typing import Any

from consnap_agent import machine
from consnap_agent.engines import dm_crypt
from consnap_agent.engines.stock import disks, jobs
from consnap_agent.engines.untrusted import checked, text
from consnap_agent.errors import Unsupported
from consnap_agent.machine import PAGE_SIZE, Instant, Region, Shape
from consnap_agent.monitors.base import Monitor

# QEMU opens a block device with this driver alone.
_HOST_DEVICE = "host_device"
# Asking costs as much as a small epoch.
_PERIOD_SECONDS = 2


def _device_nodes(monitor: Monitor) -> set[str]:
    """Unlike the other ways to list nodes, this one cannot wait for storage that hangs."""
    return {
        node["node-name"]
        for node in monitor.execute("query-blockstats", {"query-nodes": True})
        if node.get("driver-specific", {}).get("driver") == _HOST_DEVICE
    }


def _chain(statistics: dict[str, Any]) -> Iterator[str]:
    yield statistics.get("node-name", "")
    for child in ("parent", "backing"):
        if child in statistics:
            yield from _chain(statistics[child])


def _describe(monitor: Monitor, node: str) -> str:
    names = {disk.device: disk.region.name for disk in disks.find(monitor)}
    for statistics in monitor.execute("query-blockstats"):
        if statistics.get("qdev") in names and node in _chain(statistics):
            return f"disk '{names[statistics['qdev']]}'"
    # Such as a block job's target, or an image's external data
    return f"block node '{node}'"


def _as_seen_from_here(monitor: Monitor, filename: str) -> str:
    """A passed descriptor and a relative path mean something only to QEMU's process."""
    passed = re.fullmatch(r"/dev/fdset/(\d+)", filename)
    if filename.startswith("/") and not passed:
        return filename
    process = f"/proc/{int(monitor.execute('query-cpus-fast')[0]['thread-id'])}"
    for fd_set in monitor.execute("query-fdsets") if passed else ():
        if filename == f"/dev/fdset/{fd_set['fdset-id']}" and fd_set["fds"]:
            return f"{process}/fd/{int(fd_set['fds'][0]['fd'])}"
    return f"{process}/cwd/{filename}"


def _decryption_obstacle(monitor: Monitor) -> str | None:
    for node in jobs.nodes(monitor):
        if node["drv"] != _HOST_DEVICE:
            continue
        try:
            if dm_crypt.mapping_under(_as_seen_from_here(monitor, node["file"])) is not None:
                return (
                    f"{_describe(monitor, node['node-name'])} is encrypted by the host (dm-crypt), "
                    "and would be stored in clear; use an encrypted store and the patched QEMU, or "
                    "detach it"
                )
        except OSError as error:
            return (
                f"{_describe(monitor, node['node-name'])} may be encrypted by the host, for its "
                f"device cannot be examined ({error.strerror}); detach it and attach it again, or "
                "have the agent run with the host's /dev, /proc and /sys"
            )
    return None


def _size_obstacle(monitor: Monitor, max_units: int) -> str | None:
    size = sum(monitor.execute("query-memory-size-summary").values())
    ram = Region("ram", "ram", size - size % PAGE_SIZE, PAGE_SIZE)
    return machine.excess([ram, *(disk.region for disk in disks.find(monitor))], max_units)


def obstacle(
    monitor: Monitor, max_units: int = machine.MAX_UNITS, *, allows_encrypted: bool = False
) -> str | None:
    """Return the cause and the remedy, if the VM must not be captured."""
    with checked():
        found = _size_obstacle(monitor, max_units)
        if not (found or allows_encrypted):
            found = _decryption_obstacle(monitor)
        return found and text(found)


class Screen:
    """Looks again and again, for a hot-plug or a pivot may have brought another disk."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._passed: tuple[set[str], tuple[Region, ...]] | None = None
        self._due = 0.0

    def check(self, shape: Shape) -> None:
        """Call it before anything of the instant is stored."""
        with checked():
            nodes = _device_nodes(self._monitor)
            is_new = nodes and (nodes, shape.regions) != self._passed
            if is_new and (found := _decryption_obstacle(self._monitor)):
                raise Unsupported(f"cannot protect this VM: {text(found)}")
            self._passed = nodes, shape.regions

    def check_if_due(self, instant: Instant) -> None:
        """A new or replaced disk is sent whole, so a small epoch of the same disks has none."""
        now, regions = time.monotonic(), instant.shape.regions
        if (
            now >= self._due
            or not self._passed
            or regions != self._passed[1]
            or any(r.kind == "disk" and r.size <= instant.pending_bytes for r in regions)
        ):
            self.check(instant.shape)
            self._due = now + _PERIOD_SECONDS
