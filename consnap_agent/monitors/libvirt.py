"""A monitor on a libvirt domain, through libvirt's QMP passthrough."""

import contextlib
import json
import time
from collections.abc import Iterator
from typing import Any

from consnap_agent import domain_xml, virt
from consnap_agent.errors import Cause, CommandError, MonitorError
from consnap_agent.machine import Identity
from consnap_agent.monitors.base import Monitor
from consnap_agent.monitors.libvirt_view import View

# libvirt updates a definition a little after QEMU has changed.
_SETTLING_SECONDS = 5
_REFRESH_SECONDS = 10


class LibvirtMonitor(Monitor):
    """The address is a domain's name or UUID."""

    kind = "libvirt"

    def __init__(self, address: str) -> None:
        self.where = address
        self._connection = virt.connect()
        with contextlib.ExitStack() as undo:
            undo.callback(self.close)
            with self._reaching():
                self._domain = virt.find(self._connection, address)
                if not self._domain.isActive():
                    raise MonitorError(
                        f"the domain {address!r} is not running; start it first",
                        cause=Cause.NOT_RUNNING,
                    )
            undo.pop_all()
        self._definition = ""
        self._settled_at = self._refresh_at = 0.0
        self._view = View(self, self._live_definition)

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except virt.bindings().libvirtError as error:
            raise MonitorError(f"cannot reach the domain {self.where!r}: {error}") from None

    def _command(self, command: str, arguments: dict[str, Any] | None, *fds: int) -> Any:
        text = json.dumps({"execute": command, "arguments": arguments or {}})
        passthrough = virt.bindings("libvirt_qemu")
        with self._reaching():
            if fds:
                text, _ = passthrough.qemuMonitorCommandWithFiles(self._domain, text, list(fds))
            else:
                text = passthrough.qemuMonitorCommand(self._domain, text, 0)
        reply = json.loads(text)
        if "error" in reply:
            raise CommandError(reply["error"]["class"], reply["error"]["desc"])
        return reply["return"]

    def execute(self, command: str, arguments: dict[str, Any] | None = None) -> Any:
        return self._command(command, arguments)

    def execute_with_fd(self, command: str, arguments: dict[str, Any], fd: int) -> Any:
        return self._command(command, arguments, fd)

    def identity(self) -> Identity:
        return Identity(self._domain.UUIDString(), self._domain.name())

    def _live_definition(self) -> str:
        with self._reaching():
            return str(self._domain.XMLDesc())

    def links(self) -> dict[str, bool]:
        return self._view.links()

    def refresh_manager(self) -> None:
        for refresh in (self._view.refresh_trays, self._view.refresh_balloon):
            with contextlib.suppress(CommandError, MonitorError):
                refresh()
        self._settled_at = time.monotonic() + _SETTLING_SECONDS

    def definition(self, changed: bool) -> str:
        now = time.monotonic()
        if changed:
            self._settled_at = now + _SETTLING_SECONDS
        if now < self._settled_at or now >= self._refresh_at:
            libvirt = virt.bindings()
            flags = libvirt.VIR_DOMAIN_XML_SECURE | libvirt.VIR_DOMAIN_XML_MIGRATABLE
            with self._reaching():
                migratable, live = self._domain.XMLDesc(flags), self._domain.XMLDesc()
            self._definition = domain_xml.with_disk_aliases(migratable, live)
            # The balloon may just have been unplugged.
            with contextlib.suppress(CommandError):
                self._definition = self._view.corrected(self._definition)
            self._refresh_at = now + _REFRESH_SECONDS
        return self._definition

    def close(self) -> None:
        with contextlib.suppress(virt.bindings().libvirtError):
            self._connection.close()
