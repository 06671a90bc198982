"""Files without names, through which QEMU and the agent hand each other a VM's contents.

A pipe would let a slow agent stall the guest, and a dead one fail QEMU's writes.
"""

import contextlib
import errno
import os
import secrets
import shutil
import tempfile
from typing import Any, BinaryIO

from consnap_agent.engines.stock import PREFIX
from consnap_agent.monitors.base import Monitor
from consnap_agent.units import GIB, MIB

# A twentieth of the file system is left to the host, within these bounds.
_LEAST_MARGIN, _LARGEST_MARGIN = 32 * MIB, 8 * GIB


class SpoolFile:
    """QEMU opens it as `path`."""

    def __init__(self, monitor: Monitor, folder: str) -> None:
        self._monitor = monitor
        with tempfile.TemporaryFile(dir=folder) as unnamed:
            self.fd = os.dup(unnamed.fileno())
        self.file = self._writer()
        # Far above the numbers that libvirt counts up
        number = 2**30 + secrets.randbits(29)
        self.path = f"/dev/fdset/{number}"
        # QEMU picks from the set by the access that it wants.
        self._fds = self.fd, os.open(f"/proc/self/fd/{self.fd}", os.O_WRONLY)
        for fd in self._fds:
            monitor.execute_with_fd("add-fd", {"fdset-id": number, "opaque": PREFIX}, fd)

    def _writer(self) -> BinaryIO:
        return open(self.fd, "wb", closefd=False)

    def reserve(self, size: int) -> None:
        os.posix_fallocate(self.fd, 0, size)

    def open_as_image(self, node: str, *, detect_zeroes: bool = False) -> None:
        """Not all storage tells where its holes are, and those must take no room here."""
        cache = {"no-flush": True}
        file = {"driver": "file", "filename": self.path, "locking": "off", "cache": cache}
        options: dict[str, Any] = {"driver": "qcow2", "node-name": node, "backing": None}
        options["detect-zeroes"] = "on" if detect_zeroes else "off"
        self._monitor.execute("blockdev-add", options | {"file": file, "cache": cache})

    def empty(self) -> None:
        # What a failed write has left in the buffer must not turn up later.
        with contextlib.suppress(OSError):
            self.file.close()
        os.ftruncate(self.fd, 0)
        # QEMU's copies share their positions.
        for fd in self._fds:
            os.lseek(fd, 0, os.SEEK_SET)
        self.file = self._writer()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self.file.close()
        for fd in self._fds:
            os.close(fd)


class Spool:
    """Its files are used again and again: while a guest is stopped, QEMU 7.2 closes none."""

    def __init__(self, monitor: Monitor, folder: str) -> None:
        self._monitor, self.folder = monitor, folder
        self._files: list[SpoolFile] = []
        self._taken = 0
        # What a point had taken when the room ran out. It would be futile to try with no more.
        self.too_little = 0

    def take(self) -> SpoolFile:
        if self._taken == len(self._files):
            self._files.append(SpoolFile(self._monitor, self.folder))
        self._taken += 1
        return self._files[self._taken - 1]

    def check_room(self, wanted: int = 0) -> None:
        """Give up before the host is full, or QEMU's writes fail, and the guest's with them."""
        usage = shutil.disk_usage(self.folder)
        if usage.free - wanted < min(max(usage.total // 20, _LEAST_MARGIN), _LARGEST_MARGIN):
            taken = sum(512 * os.fstat(each.fd).st_blocks for each in self._files[: self._taken])
            self.too_little = max(self.too_little, taken)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def empty(self) -> None:
        """Only once QEMU is done with them."""
        for each in self._files[: self._taken]:
            each.empty()
        self._taken = 0

    def close(self) -> None:
        for each in self._files:
            each.close()


def withdraw_all(monitor: Monitor) -> None:
    for fd_set in monitor.execute("query-fdsets"):
        if any(each.get("opaque") == PREFIX for each in fd_set["fds"]):
            monitor.execute("remove-fd", {"fdset-id": fd_set["fdset-id"]})
