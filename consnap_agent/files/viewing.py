"""Asking for a point's files. The first request starts a viewer, which later ones find."""

import contextlib
import dataclasses
import hashlib
import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Generator, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Self

from consnap_agent.conf import Settings
from consnap_agent.copies import opening
from consnap_agent.copies.targets import address
from consnap_agent.errors import Cause, ConSnapError
from consnap_agent.files import appliance, paths, slots
from consnap_agent.files.slots import Slots
from consnap_agent.store.store import Store
from consnap_agent.units import SECOND

DATA, REPLY = b"D", b"R"
PAGE = 1000
_SOCKET = "viewer"
_END_SECONDS = 2
_TRIES = 3

# `entry` is what was asked for, `files` what it holds, and `warnings` what cannot be read below it.
Listing = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Job:
    slot: str
    backend: str
    store: str
    point: int
    idle_seconds: float


def _connect(slot: Path) -> Connection | None:
    with socket.socket(socket.AF_UNIX) as client:
        return None if client.connect_ex(str(slot / _SOCKET)) else Connection(client.detach())


def end_if_idle(slot: Path) -> bool:
    with contextlib.suppress(EOFError, OSError):
        if viewer := _connect(slot):
            with viewer:
                viewer.send_bytes(json.dumps({"want": "end"}).encode())
                return viewer.poll(_END_SECONDS) and json.loads(viewer.recv_bytes()[1:])["result"]
    # Either it is ending, or it is no viewer's.
    return (slot / _SOCKET).exists()


def slots_of(settings: Settings, folder: Path | None = None) -> Slots:
    folder = folder or slots.default_folder()
    return Slots(folder, settings.host_appliances, settings.project_appliances)


@dataclasses.dataclass(frozen=True)
class View:
    slots: Slots
    job: Job
    project: str
    secret: str = dataclasses.field(default="", repr=False)

    @classmethod
    def of(
        cls,
        store: Store,
        point_id: int,
        settings: Settings,
        folder: Path | None = None,
        project: str = "",
    ) -> Self:
        location, own = store.backend.location, slots_of(settings, folder)
        location = location if address.is_url(location) else os.path.realpath(location)
        # Another store may come to lie in the same place.
        key = hashlib.sha256(repr((location, store.header.seed, point_id)).encode())
        slot, idle = own.folder / key.hexdigest()[:16], settings.appliance_idle / SECOND
        job = Job(str(slot), settings.backend, location, point_id, idle)
        return cls(own, job, project, opening.secret_of(store))

    def _start(self, slot: Path) -> None:
        appliance.check_host()
        with contextlib.ExitStack() as stack:
            held = self.slots.take(slot.name, self.project, end_if_idle)
            stack.callback(os.close, held)
            listener = stack.enter_context(socket.socket(socket.AF_UNIX))
            listener.bind(str(slot / _SOCKET))
            listener.listen()
            argument = json.dumps([dataclasses.asdict(self.job), held, listener.fileno()])
            subprocess.run(
                [sys.executable, "-P", "-m", f"{__package__}.viewer", argument],
                input=self.secret.encode(),
                stdout=subprocess.DEVNULL,
                stderr=stack.enter_context(open(slot / "log", "wb")),
                pass_fds=[held, listener.fileno()],
                cwd="/",
                start_new_session=True,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            )

    def _viewer(self) -> Connection | None:
        slot = Path(self.job.slot)
        with self.slots.changing():
            give_up_at = time.monotonic() + _END_SECONDS
            while not (viewer := _connect(slot)) and time.monotonic() < give_up_at:
                if not slots.is_taken(slot):
                    self._start(slot)
                    return _connect(slot)
                time.sleep(0.02)
        return viewer

    def _ask(self, **request: object) -> Generator[bytes, None, Any]:
        """Yield the data, and return the result."""
        for _ in range(_TRIES):
            # It may have been ending, for it was idle.
            if not (viewer := self._viewer()):
                continue
            has_begun = False
            with viewer, contextlib.suppress(EOFError, ConnectionError):
                viewer.send_bytes(json.dumps(request).encode())
                while (message := viewer.recv_bytes()).startswith(DATA):
                    has_begun = True
                    yield message[1:]
                if "error" in (reply := json.loads(message[1:])):
                    raise ConSnapError(reply["error"], cause=Cause.named(reply["cause"]))
                return reply["result"]
            if has_begun:
                break
        raise ConSnapError("the process that reads the point's files has ended; try again")

    def page(
        self, path: bytes, after: str = "", limit: int = PAGE, patience: float | None = None
    ) -> Listing | None:
        """Return None if the appliance has not started within `patience` seconds."""
        asking = self._ask(
            want="list", path=paths.shown(path), after=after, limit=limit, patience=patience
        )
        try:
            next(asking)
        except StopIteration as end:
            found: Listing | None = end.value
        return found

    def files(self, path: bytes) -> Iterator[dict[str, Any]]:
        after = ""
        while (listing := self.page(path, after)) and (found := listing["files"]):
            yield from found
            if len(found) < PAGE:
                return
            after = found[-1]["name"]

    def send(self, path: bytes, *, as_tar: bool = True) -> Iterator[bytes]:
        """A folder always comes as a tar archive."""
        yield from self._ask(
            want="tar" if as_tar else "contents", path=paths.shown(path), patience=None
        )
