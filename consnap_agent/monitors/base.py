"""What every monitor offers."""

import abc
from typing import Any

from consnap_agent.machine import Identity

_NO_UUID = "00000000-0000-0000-0000-000000000000"


class Monitor(abc.ABC):
    """A connection to one QEMU, made by the constructor from an address.

    Calls raise MonitorError when QEMU cannot be reached, and CommandError when it refuses.
    """

    @abc.abstractmethod
    def execute(self, command: str, arguments: dict[str, Any] | None = None) -> Any:
        """Run a QMP command and return its result."""

    @abc.abstractmethod
    def pass_fd(self, name: str, fd: int) -> None:
        """Give QEMU a copy of `fd` under `name`."""

    @abc.abstractmethod
    def close(self) -> None: ...

    def identity(self) -> Identity:
        uuid = self.execute("query-uuid")["UUID"]
        return Identity(None if uuid == _NO_UUID else uuid, self.execute("query-name").get("name"))

    def definition(self, changed: bool) -> str | None:
        """Return the VM's libvirt XML, if any. `changed`: its devices have just changed."""
        return None

    def guest_io_bytes(self) -> int:
        """Return all that the guest has read from and written to its disks."""
        return sum(
            device["stats"]["rd_bytes"] + device["stats"]["wr_bytes"]
            for device in self.execute("query-blockstats")
        )
