"""What every monitor offers."""

import abc
import contextlib
from typing import Any, ClassVar

from consnap_agent.errors import CommandError
from consnap_agent.machine import Identity

_NO_UUID = "00000000-0000-0000-0000-000000000000"


class Monitor(abc.ABC):
    """A connection to one QEMU, made by the constructor from an address.

    Calls raise MonitorError when QEMU cannot be reached, and CommandError when it refuses.
    """

    # Its entry point's name and its address, with which another process can connect
    kind: ClassVar[str]
    where: str

    @abc.abstractmethod
    def execute(self, command: str, arguments: dict[str, Any] | None = None) -> Any:
        """Run a QMP command and return its result."""

    @abc.abstractmethod
    def execute_with_fd(self, command: str, arguments: dict[str, Any], fd: int) -> Any:
        """Run a QMP command that takes a copy of `fd`."""

    @abc.abstractmethod
    def close(self) -> None: ...

    def pass_fd(self, name: str, fd: int) -> None:
        self.execute_with_fd("getfd", {"fdname": name}, fd)

    def qemu_version(self) -> tuple[int, ...]:
        version = self.execute("query-version")["qemu"]
        return tuple(int(version[part]) for part in ("major", "minor", "micro"))

    def run_state(self) -> str:
        return str(self.execute("query-status")["status"])

    def identity(self) -> Identity:
        uuid = self.execute("query-uuid")["UUID"]
        return Identity(None if uuid == _NO_UUID else uuid, self.execute("query-name").get("name"))

    def definition(self, changed: bool) -> str | None:
        """Return the VM's libvirt XML, if any. `changed`: its devices have just changed."""
        return None

    def links(self) -> dict[str, bool]:
        """Return, for each NIC's id, whether the VM's manager has its cable plugged in."""
        return {}

    def set_links(self, links: dict[str, bool]) -> None:
        """Loading a NIC's state brings back its old link too, though that is the host's to set."""
        for name, is_up in links.items():
            # It may have been unplugged meanwhile.
            with contextlib.suppress(CommandError):
                self.execute("set_link", {"name": name, "up": is_up})

    def refresh_manager(self) -> None:  # noqa: B027
        """Have the VM's manager see the devices as a load has left them. Raises nothing."""

    def guest_io_bytes(self) -> int:
        """Return all that the guest has read from and written to its disks."""
        return sum(
            device["stats"]["rd_bytes"] + device["stats"]["wr_bytes"]
            for device in self.execute("query-blockstats")
        )
