"""Bringing libvirt's view of a guest up to date after its devices were loaded.

libvirt follows the balloon and the trays by QEMU's events alone, and has no call that makes it look
again. So where QEMU has sent none for the load, the device is moved there and back.
"""

import time
from collections.abc import Callable
from xml.etree import ElementTree

from consnap_agent.machine import PAGE_SIZE
from consnap_agent.monitors.base import Monitor
from consnap_agent.units import KIB

# QEMU sends at most one of the balloon's events a second.
_EVENT_SECONDS = 1.5
_GUEST_SECONDS = 5
_POLL_SECONDS = 0.02


def _comes_true(condition: Callable[[], bool], seconds: float) -> bool:
    give_up_at = time.monotonic() + seconds
    while not (result := condition()) and time.monotonic() < give_up_at:
        time.sleep(_POLL_SECONDS)
    return result


class View:
    """`read` returns the domain's live definition."""

    def __init__(self, monitor: Monitor, read: Callable[[], str]) -> None:
        self._monitor, self._read = monitor, read

    def _root(self) -> ElementTree.Element:
        return ElementTree.fromstring(self._read())

    def links(self) -> dict[str, bool]:
        return {
            alias.attrib["name"]: interface.find("link[@state='down']") is None
            for interface in self._root().iterfind("devices/interface")
            for alias in interface.iterfind("alias")
        }

    def _balloon(self) -> int:
        return int(self._monitor.execute("query-balloon")["actual"])

    def _current_memory(self, root: ElementTree.Element) -> str | None:
        """Return what <currentMemory> should say, in KiB."""
        if root.find("devices/memballoon") is None or (
            root.find("devices/memballoon[@model='none']") is not None
        ):
            return root.findtext("currentMemory")
        plugged = root.iterfind("devices/memory[@model='virtio-mem']/target/current")
        return str(self._balloon() // KIB + sum(int(size.text or 0) for size in plugged))

    def _has_the_balloon(self) -> bool:
        root = self._root()
        return root.findtext("currentMemory") == self._current_memory(root)

    def corrected(self, definition: str) -> str:
        """Return it with the balloon as the guest has it, whatever libvirt believes."""
        root = ElementTree.fromstring(definition)
        for element in root.iterfind("currentMemory"):
            element.text = self._current_memory(root)
        return ElementTree.tostring(root, "unicode")

    def refresh_balloon(self) -> None:
        """It takes the guest's driver to move the balloon."""
        if self._monitor.run_state() != "running":
            return
        if _comes_true(self._has_the_balloon, _EVENT_SECONDS):
            return
        size = self._balloon()
        self._monitor.execute("balloon", {"value": size - PAGE_SIZE})
        try:
            has_moved = _comes_true(lambda: self._balloon() != size, _GUEST_SECONDS)
        finally:
            self._monitor.execute("balloon", {"value": size})
        if has_moved:
            _comes_true(lambda: self._balloon() == size and self._has_the_balloon(), _GUEST_SECONDS)

    def refresh_trays(self) -> None:
        """One that the guest has locked is in use, and is left alone."""
        drives = {drive.get("qdev"): drive for drive in self._monitor.execute("query-block")}
        for disk in self._root().iterfind("devices/disk"):
            alias = next((each.get("name") for each in disk.iterfind("alias")), "")
            drive = drives.get(alias, {})
            believed = disk.find("target[@tray='open']") is not None
            if drive.get("tray_open", believed) != believed and not drive["locked"]:
                for move in ("open", "close") if believed else ("close", "open"):
                    self._monitor.execute(f"blockdev-{move}-tray", {"id": alias})
