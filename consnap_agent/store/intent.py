"""The record of a rewind that has begun, from which a later command can finish it."""

import dataclasses

from consnap_agent.errors import Damaged
from consnap_agent.store import documents, names
from consnap_agent.store.backend import Backend


@dataclasses.dataclass(frozen=True)
class Intent:
    target: int
    safety: int
    resume: bool
    # The QEMU process, and the name that it knows this rewind by
    instance: int
    token: int


def write(backend: Backend, intent: Intent) -> None:
    documents.write(backend, names.INTENT, dataclasses.asdict(intent))


def read(backend: Backend) -> Intent | None:
    try:
        value = documents.read(backend, names.INTENT)
        if not value:
            return None
        numbers = {key: documents.number(value[key]) for key in value.keys() - {"resume"}}
        return Intent(resume=bool(value["resume"]), **numbers)
    except (Damaged, KeyError, TypeError, ValueError):
        return None


def clear(backend: Backend) -> None:
    for copy in reversed(documents.copies(names.INTENT)):
        backend.delete(copy)
