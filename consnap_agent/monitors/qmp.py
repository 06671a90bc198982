"""A monitor on a QMP Unix socket."""

import asyncio
import contextlib
import logging
from collections.abc import Coroutine
from typing import Any

from qemu.qmp import ConnectError, ExecuteError, Message, QMPClient, QMPError

from consnap_agent.errors import CommandError, MonitorError
from consnap_agent.monitors.base import Monitor

_GREETING_TIMEOUT = 3.0
_COMMAND_TIMEOUT = 30.0

# The library logs each failure that it also raises.
logging.getLogger("qemu.qmp").setLevel(logging.CRITICAL)


class _Client(QMPClient):
    # The statistics of many disks pass the library's limit on one reply.
    _readbuflen = 16 * 2**20

    # By default these hooks pretty-print each message for a log that is off.
    def _cb_outbound(self, msg: Message) -> Message:
        return msg

    def _cb_inbound(self, msg: Message) -> Message:
        return msg


class QmpMonitor(Monitor):
    kind = "qmp"

    def __init__(self, address: str) -> None:
        self.where = address
        self._loop = asyncio.new_event_loop()
        self._client = _Client()
        try:
            self._run(self._client.connect(address), _GREETING_TIMEOUT)
        except (TimeoutError, ConnectError) as error:
            self.close()
            raise MonitorError(self._explain(getattr(error, "exc", error))) from None

    def _explain(self, error: Exception) -> str:
        if isinstance(error, TimeoutError | BlockingIOError):
            return (
                f"no QMP greeting on {self.where!r}; a socket serves one client at a time, "
                "so close the other one or give QEMU a second -qmp"
            )
        if isinstance(error, PermissionError):
            return (
                f"cannot connect to {self.where!r}: {error.strerror}; run this as root, or as the "
                "user that QEMU runs as"
            )
        if isinstance(error, OSError):
            return (
                f"cannot connect to {self.where!r}: {error.strerror or error}; check the path, "
                "and that QEMU runs with -qmp unix:PATH,server=on,wait=off"
            )
        return f"{self.where!r} does not speak QMP; give the socket of QEMU's -qmp option"

    def _run(self, call: Coroutine[Any, Any, Any], timeout: float) -> Any:
        return self._loop.run_until_complete(asyncio.wait_for(call, timeout))

    def execute(self, command: str, arguments: dict[str, Any] | None = None) -> Any:
        try:
            return self._run(self._client.execute(command, arguments), _COMMAND_TIMEOUT)
        except ExecuteError as error:
            raise CommandError(error.error_class or "", str(error)) from None
        except TimeoutError:
            raise MonitorError(f"QEMU on {self.where!r} has stopped answering") from None
        except (QMPError, OSError, EOFError):
            raise MonitorError(f"QEMU on {self.where!r} has gone away") from None
        finally:
            self._client.events.clear()

    def execute_with_fd(self, command: str, arguments: dict[str, Any], fd: int) -> Any:
        try:
            self._client.send_fd_scm(fd)
        except (QMPError, OSError):
            raise MonitorError(f"QEMU on {self.where!r} has gone away") from None
        return self.execute(command, arguments)

    def close(self) -> None:
        if not self._loop.is_closed():
            # Disconnecting raises again whatever broke the connection.
            with contextlib.suppress(QMPError, OSError, EOFError):
                self._run(self._client.disconnect(), _GREETING_TIMEOUT)
            self._loop.close()
