"""A point as a libvirt domain that leaves nothing behind."""

import contextlib
import dataclasses
import os
import secrets
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from consnap_agent import times, virt
from consnap_agent.bisection import network
from consnap_agent.bisection.isolation import Isolated
from consnap_agent.conf import Settings
from consnap_agent.errors import NoEngine
from consnap_agent.monitors.address import Address
from consnap_agent.restore import domain as cold
from consnap_agent.restore.instant.serving import Server
from consnap_agent.restore.new_files import NewFiles
from consnap_agent.restore.transplant import transplant, transplant_instantly
from consnap_agent.store.history import History
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.records import Point

_LOGS = ("/var/log/libvirt/qemu/{}.log", "/var/log/swtpm/libvirt/qemu/{}-swtpm.log")


@dataclasses.dataclass(frozen=True)
class Clone:
    # For the user's command: its variables, and the words to put before it
    variables: dict[str, str]
    prefix: list[str]
    # Raises Stuck if the point has proved damaged, or the clone's disk is full
    check: Callable[[], None]


def _end(domain: Any) -> None:
    # A transient domain that has switched itself off is gone.
    with contextlib.suppress(virt.bindings().libvirtError):
        domain.destroy()


def _remove_logs(name: str) -> None:
    for log in _LOGS:
        with contextlib.suppress(OSError):
            os.unlink(log.format(name))


@contextlib.contextmanager
def running(
    history: History, point: Point, settings: Settings, folder: Path, addresses: Sequence[str]
) -> Iterator[Clone]:
    """Without `addresses` for the command, the clone's cables are pulled."""
    name, libvirt = f"consnap-bisect-{secrets.token_hex(4)}", virt.bindings()
    server = Server(PointReader(history, point), is_for_clone=True)
    with contextlib.ExitStack() as stack:
        connection = stack.enter_context(cold.connected(point, name))
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=name, dir=folder)))
        home.chmod(0o711)
        isolated = Isolated(cold.definition_of(history, point), name, home, bool(addresses))
        definition = isolated.definition
        files = NewFiles(connection, history, point, definition, "clone", home, server.reader, True)
        files.write(stack)
        stack.callback(_remove_logs, name)
        # Its guest may be waiting for data, and so has to end first.
        stack.enter_context(server.running())
        flags = libvirt.VIR_DOMAIN_START_PAUSED | libvirt.VIR_DOMAIN_START_AUTODESTROY
        domain = connection.createXML(str(definition), flags)
        stack.callback(_end, domain)
        prefix = stack.enter_context(network.private(isolated.taps, addresses)) if addresses else []

        address = Address("libvirt", definition.uuid)
        settings = dataclasses.replace(settings, linger=0)
        try:
            transplant_instantly(server, address, settings)
        except NoEngine:
            transplant(history, point, address, settings)
        domain.resume()
        variables = isolated.sockets | {
            "point": str(point.id),
            "taken_at": times.format_time(point.taken_at),
            "domain": name,
        }
        named = {f"CONSNAP_{key.upper()}": value for key, value in variables.items()}
        yield Clone(named | {"LIBVIRT_DEFAULT_URI": connection.getURI()}, prefix, server.check)
