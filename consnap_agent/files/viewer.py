"""The process that keeps one point's appliance for the next request. `viewing` is its client."""

import contextlib
import json
import os
import select
import shutil
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from consnap_agent import allocator
from consnap_agent.copies import opening
from consnap_agent.errors import Cause, ConSnapError, InvalidValue
from consnap_agent.files import archive, paths, slots
from consnap_agent.files.appliance import Appliance
from consnap_agent.files.viewing import DATA, REPLY, Job
from consnap_agent.restore.export import naming_damage
from consnap_agent.store.lookup import FollowingReader
from consnap_agent.units import format_size

MAX_DOWNLOADS = 4
# A download may fall so far behind so many bytes a second.
_SLOW_SECONDS, MIN_RATE = 600, 20_000
_TICK_SECONDS = 0.1
_REQUEST_SECONDS = 5
# Whoever has asked may only look in now and then.
_FAILURE_SECONDS = 20


def send_at_pace(client: Connection, pieces: Iterator[bytes]) -> None:
    """A download holds its appliance and its point, so it may not trickle for ever."""
    seconds_left: float = _SLOW_SECONDS
    for piece in pieces:
        started = time.monotonic()
        client.send_bytes(DATA + piece)
        seconds_left += len(piece) / MIN_RATE - (time.monotonic() - started)
        if seconds_left < 0:
            raise ConSnapError(
                f"the download was read at under {format_size(MIN_RATE)} a second, and so was "
                "ended; try again over a faster link, or with fewer files"
            )
        seconds_left = min(seconds_left, _SLOW_SECONDS)


class _Viewer:
    def __init__(self, job: Job, secret: str) -> None:
        self._job, self._slot, self._secret = job, Path(job.slot), secret
        self._appliance: Appliance | None = None
        self._failure: Exception | None = None
        self._has_tried = threading.Event()
        self._downloads = threading.Semaphore(MAX_DOWNLOADS)
        self._lock = threading.Lock()
        self._clients, self._end_at = 0, float("inf")

    def _open(self, stack: contextlib.ExitStack) -> None:
        try:
            self._store = opening.reopen(self._job.store, self._job.backend, self._secret)
            with self._store.holding(self._job.point) as history:
                with naming_damage(history.point(self._job.point)):
                    reader = FollowingReader(self._store, self._job.point)
                appliance = stack.enter_context(contextlib.closing(Appliance(reader, self._slot)))
                with appliance.looking():
                    self._appliance = appliance
        except (ConSnapError, OSError) as error:
            self._failure = error
        patience = _FAILURE_SECONDS if self._failure else self._job.idle_seconds
        self._end_at = time.monotonic() + patience
        self._has_tried.set()

    def _send(self, client: Connection, pieces: Iterator[bytes]) -> None:
        if not self._downloads.acquire(blocking=False):
            raise ConSnapError(
                f"the point has {MAX_DOWNLOADS} downloads, which is the limit; wait for one",
                cause=Cause.BUSY,
            )
        try:
            send_at_pace(client, pieces)
        finally:
            self._downloads.release()

    def _answer(self, client: Connection, appliance: Appliance, request: dict[str, Any]) -> object:
        path = paths.parse(request["path"])
        with appliance.looking() as tree:
            entry = tree.find(path)
            tree.check_readable(entry)
            if request["want"] == "list":
                after = paths.parse(request["after"])[1:]
                found = [entry] if entry.type != "folder" and not after else []
                if entry.type == "folder":
                    found = tree.page(entry.path, after, request["limit"])
                files = [each.to_json() for each in found]
                warnings = tree.warnings(entry.path)
                return {"entry": entry.to_json(), "files": files, "warnings": warnings}
        if entry.type == "special":
            raise InvalidValue(f"{paths.quoted(path)} is a device, a socket or a named pipe")
        if request["want"] == "contents" and entry.type == "file":
            self._send(client, archive.contents(appliance, entry))
        else:
            self._send(client, archive.tar(appliance, entry, paths.saved_name(path)))
        return {}

    def _reply(self, client: Connection, request: dict[str, Any]) -> dict[str, Any]:
        if request["want"] == "end":
            with self._lock:
                if is_idle := self._has_tried.is_set() and self._clients == 1:
                    self._end_at = 0
            return {"result": is_idle}
        slots.note_use(self._slot)
        if not self._has_tried.wait(request["patience"]):
            return {"result": None}
        try:
            if not self._appliance:
                raise self._failure or AssertionError
            with self._store.holding(self._job.point):
                return {"result": self._answer(client, self._appliance, request)}
        except (ConSnapError, OSError) as error:
            return {"error": str(error), "cause": Cause.of(error)}
        finally:
            with self._lock:
                # The next request gets a new try.
                is_useless = not self._appliance or self._appliance.has_ended or not self._end_at
                self._end_at = 0 if is_useless else time.monotonic() + self._job.idle_seconds

    def _attend(self, client: Connection) -> None:
        try:
            with client, contextlib.suppress(EOFError, OSError):
                if client.poll(_REQUEST_SECONDS):
                    reply = self._reply(client, json.loads(client.recv_bytes()))
                    client.send_bytes(REPLY + json.dumps(reply).encode())
        finally:
            with self._lock:
                self._clients -= 1

    def _accept(self, listener: socket.socket) -> None:
        with listener:
            while self._slot.exists() and (self._clients or time.monotonic() < self._end_at):
                if not self._end_at:
                    time.sleep(_TICK_SECONDS / 10)
                elif select.select([listener], [], [], _TICK_SECONDS)[0]:
                    client = Connection(listener.accept()[0].detach())
                    with self._lock:
                        self._clients += 1
                    threading.Thread(target=self._attend, args=[client], daemon=True).start()

    def run(self, listener: socket.socket) -> None:
        accepting = threading.Thread(target=self._accept, args=[listener], daemon=True)
        accepting.start()
        with contextlib.ExitStack() as stack:
            self._open(stack)
            accepting.join()


def _main() -> None:
    allocator.keep_batches_resident()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    values, held, listener = json.loads(sys.argv[1])
    job, secret = Job(**values), sys.stdin.read()
    for descriptor in (held, listener):
        os.set_inheritable(descriptor, False)
    # The command that has started it need not wait for its end.
    if os.fork():
        os._exit(0)
    try:
        _Viewer(job, secret).run(socket.socket(fileno=listener))
    finally:
        for path in Path(job.slot).glob("libguestfs*"):
            shutil.rmtree(path, ignore_errors=True)


if __name__ == "__main__":
    _main()
