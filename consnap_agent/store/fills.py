"""The records of fills: points that are being loaded while their guests run."""

import contextlib
import dataclasses
import os
import re
import secrets
import socket
import time
from typing import Any, Self

from consnap_agent.errors import Damaged
from consnap_agent.store import documents, names
from consnap_agent.store.backend import Backend


def new_name() -> int:
    """Odd, for a rewind takes it as its token."""
    return 2 * secrets.randbits(50) + 1


def _file(name: int, ending: str = "json") -> str:
    return f"{names.FILLS}/{name:013x}.{ending}"


def _known(value: dict[str, Any] | None, example: object) -> dict[str, Any]:
    defaults = vars(example)
    return {
        k: v for k, v in (value or {}).items() if k in defaults and type(v) is type(defaults[k])
    }


@dataclasses.dataclass(frozen=True)
class Fill:
    name: int
    point: int
    # For people, and whether it is the store's own VM
    vm: str
    is_own: bool = False
    # The store's last id as it began
    after: int = 0
    # The rewind's safety point, or 0 if the disks are new
    safety: int = 0
    # The VM's names for disks that have others in the point
    disk_names: dict[str, str] = dataclasses.field(default_factory=dict)
    # The UUID of a libvirt domain that is kept from booting meanwhile
    domain: str = ""
    host: str = dataclasses.field(default_factory=socket.gethostname)
    user: int = dataclasses.field(default_factory=os.geteuid)
    began_at: int = dataclasses.field(default_factory=time.time_ns)

    def write(self, backend: Backend) -> None:
        documents.write(backend, _file(self.name), dataclasses.asdict(self))


@dataclasses.dataclass(frozen=True)
class Status:
    """In bytes. `failure` says why it cannot go on, and `trouble` why it waits."""

    left: int = 0
    total: int = 0
    failure: str = ""
    trouble: str = ""
    is_damage: bool = False

    @property
    def done(self) -> int:
        return max(self.total - self.left, 0)

    @property
    def per_cent(self) -> int:
        return 100 * self.done // max(self.total, 1)

    def write(self, backend: Backend, name: int) -> None:
        # A full store must not keep the guest waiting.
        with contextlib.suppress(OSError):
            data = documents.encode(vars(self))
            backend.replace(_file(name, "status"), data, durable=bool(self.failure))

    @classmethod
    def read(cls, backend: Backend, name: int) -> Self:
        return cls(**_known(documents.read_single(backend, _file(name, "status")), cls()))


def read(backend: Backend, name: int) -> Fill | None:
    try:
        return Fill(**_known(documents.read(backend, _file(name)), Fill(0, 0, "")))
    except (Damaged, TypeError):
        return None


def read_all(backend: Backend) -> list[Fill]:
    pattern = re.compile(r"([0-9a-f]{13})\.json")
    found = filter(None, map(pattern.fullmatch, sorted(backend.list(names.FILLS))))
    return [fill for match in found if (fill := read(backend, int(match[1], 16)))]


def own(backend: Backend) -> list[Fill]:
    return [fill for fill in read_all(backend) if fill.is_own]


def serving(backend: Backend, name: int) -> contextlib.AbstractContextManager[None]:
    """Held by the one process that serves it. Raises BlockingIOError."""
    if not backend.exists(names.FILLS):
        # A lock makes no folder.
        Status().write(backend, name)
    return backend.lock(_file(name, "lock"))


def is_served(backend: Backend, name: int) -> bool:
    return backend.is_locked(_file(name, "lock"))


def remove(backend: Backend, name: int) -> None:
    copies = reversed(documents.copies(_file(name)))
    for file in (*copies, _file(name, "status"), _file(name, "lock")):
        backend.delete(file)
