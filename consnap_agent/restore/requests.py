"""Asking a running protection for a rewind: it has the store, and perhaps the only QMP socket.

The request goes through the store, so whoever may write to the store may ask.
"""

import contextlib
import dataclasses
import secrets
import time
from collections.abc import Iterator

from consnap_agent.errors import Cause, ConSnapError, Incompatible, RewindFailed
from consnap_agent.progress import Progress
from consnap_agent.restore.rewind import Rewound
from consnap_agent.store import documents, names
from consnap_agent.store.backend import Backend
from consnap_agent.store.store import Store

_POLL_SECONDS = 0.02
_PATIENCE_SECONDS = 10


class Answered(RewindFailed):
    """The protection itself has said so, and has thus stopped working on the rewind."""


@dataclasses.dataclass(frozen=True)
class Request:
    point: int
    # The QEMU that the asker means; None if it named the protection's own address.
    instance: int | None
    token: str = dataclasses.field(default_factory=lambda: secrets.token_hex(8))
    # For an instant rewind, the name of the fill that the asker serves
    fill: int = 0


def _for_any_release(message: Request | Rewound) -> dict[str, object]:
    """The first release refuses a key that it does not know."""
    return {k: v for k, v in vars(message).items() if v or k not in ("fill", "is_instant")}


@contextlib.contextmanager
def sole_rewind(store: Store) -> Iterator[None]:
    """Held by whoever asks, so that a request dies with its asker."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(store.backend.lock(names.REQUEST_LOCK))
        except BlockingIOError:
            raise RewindFailed(
                "another rewind of this VM is under way; wait for it", cause=Cause.BUSY
            ) from None
        store.backend.delete(names.REQUEST)
        yield


def ask(store: Store, request: Request) -> Rewound | None:
    """Return None if the protection ended without an answer."""
    backend = store.backend
    backend.replace(names.REQUEST, documents.encode(_for_any_release(request)), durable=False)
    give_up_at = time.monotonic() + _PATIENCE_SECONDS
    try:
        while True:
            running = store.is_being_written()
            reply = documents.read_single(backend, names.REPLY) or {}
            if reply.get("token") == request.token:
                if "error" in reply:
                    kind = Incompatible if reply.get("incompatible") else Answered
                    raise kind(reply["error"], cause=Cause.named(reply.get("cause", kind.cause)))
                return Rewound(**reply["result"])
            if not running:
                return None
            overdue = time.monotonic() > give_up_at and backend.exists(names.REQUEST)
            if overdue and Progress.read(backend).is_stale():
                raise RewindFailed(
                    "the `consnap protect` of this store does not answer; end it, and rewind again",
                    cause=Cause.WORKER_SILENT,
                )
            time.sleep(_POLL_SECONDS)
    finally:
        backend.delete(names.REQUEST)


def is_waiting(backend: Backend) -> bool:
    return backend.exists(names.REQUEST) and backend.is_locked(names.REQUEST_LOCK)


def take(backend: Backend) -> Request | None:
    value = documents.read_single(backend, names.REQUEST) if is_waiting(backend) else None
    if value:
        backend.delete(names.REQUEST)
    return Request(**value) if value else None


def answer(backend: Backend, request: Request, result: Rewound | ConSnapError) -> None:
    reply: dict[str, object] = (
        {"result": _for_any_release(result)}
        if isinstance(result, Rewound)
        else {
            "error": str(result),
            "incompatible": isinstance(result, Incompatible),
            "cause": result.cause,
        }
    )
    backend.replace(names.REPLY, documents.encode(reply | {"token": request.token}), durable=False)
