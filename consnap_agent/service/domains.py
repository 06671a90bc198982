"""What libvirt has on this host."""

import contextlib
from collections.abc import Iterator
from typing import Any

from consnap_agent import virt
from consnap_agent.errors import MonitorError


class Domains:
    """One connection, made again after a failure. Raises MonitorError if libvirt is away."""

    def __init__(self) -> None:
        self._connection: Any = None

    @contextlib.contextmanager
    def _connected(self) -> Iterator[Any]:
        connection = self._connection = self._connection or virt.connect()
        try:
            yield connection
        except virt.bindings().libvirtError as error:
            self._connection = None
            raise MonitorError(f"libvirt does not answer: {error}") from None

    def ids(self) -> dict[str, int | None]:
        """By UUID. Each start gives a domain a new id, and one that is off has None."""
        with self._connected() as connection:
            found = {domain.UUIDString(): domain.ID() for domain in connection.listAllDomains()}
        return {uuid: number if number > 0 else None for uuid, number in found.items()}

    def _ask(self, uuid: str, question: str, *arguments: object) -> Any:
        """Return None if there is no such domain."""
        libvirt = virt.bindings()
        with self._connected() as connection:
            try:
                return getattr(connection.lookupByUUIDString(uuid), question)(*arguments)
            except libvirt.libvirtError as error:
                if error.get_error_code() == libvirt.VIR_ERR_NO_DOMAIN:
                    return None
                raise

    def definition(self, uuid: str) -> str | None:
        text: str | None = self._ask(uuid, "XMLDesc")
        return text

    def is_paused(self, uuid: str) -> bool:
        """Not while it is still starting up."""
        libvirt, state = virt.bindings(), self._ask(uuid, "state") or (None, None)
        return bool(
            state[0] == libvirt.VIR_DOMAIN_PAUSED
            and state[1] != libvirt.VIR_DOMAIN_PAUSED_STARTING_UP
        )

    def is_running(self, uuid: str) -> bool:
        """A domain that is being ended has its id still, and is neither paused nor running."""
        state = self._ask(uuid, "state") or (None,)
        return bool(state[0] == virt.bindings().VIR_DOMAIN_RUNNING)

    def disk_size(self, uuid: str, target: str) -> int | None:
        """Return None if libvirt cannot tell, as for a network disk of a domain that is off."""
        with contextlib.suppress(MonitorError):
            if sizes := self._ask(uuid, "blockInfo", target):
                return int(sizes[0])
        return None
