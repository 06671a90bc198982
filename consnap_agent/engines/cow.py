"""The copy-on-write engine: the agent's side of the patched QEMU."""

import contextlib
import dataclasses
import os
import socket
import struct
import time
from collections.abc import Iterable, Iterator
from typing import Any

from consnap_agent.conf import Settings
from consnap_agent.engines import cow_fill, cow_stream
from consnap_agent.engines.base import (
    Ability,
    Absent,
    Data,
    Engine,
    EngineState,
    Event,
    FineEvent,
    Quiet,
    Zeroes,
)
from consnap_agent.engines.cow_stream import Request
from consnap_agent.engines.untrusted import checked, text, typed
from consnap_agent.errors import CommandError, ConSnapError, NoEngine, RewindFailed, Unsupported
from consnap_agent.machine import EpochId, Region, Shape
from consnap_agent.monitors.base import Monitor
from consnap_agent.units import GIB, MILLISECOND

# Every engine speaks the first, and the later ones only add to it.
PROTOCOL = 1
LATEST_PROTOCOL = 4
USERFAULTFD_DEVICE = "/dev/userfaultfd"

_DEFAULT_INTERVAL = 100 * MILLISECOND
_QUIET_SECONDS = 0.1
_SILENCES_BEFORE_ASKING = 30
_FINE_EPOCH = int(Request.EPOCH | Request.PARTS)
_SOCKET_BUFFER = 2**21
_SO_SNDBUFFORCE = 32
# How long QEMU may take to clean up after an agent
_CLEANUP_SECONDS = 3.0
# By default the staging memory is this part of the guest's, within bounds.
_STAGING_DIVISOR = 8
_MAX_DEFAULT_STAGING = 16 * GIB


def _socket_pair() -> tuple[socket.socket, socket.socket]:
    """With room for whole records, the two sides work at once rather than in turns."""
    pair = socket.socketpair()
    for end in pair:
        try:
            end.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SOCKET_BUFFER)
        except PermissionError:
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER)
    return pair


def protocol_of(info: dict[str, Any]) -> int:
    """The latest that both speak, from the answer to `query-consnap`."""
    with checked():
        return min(typed(info.get("latest-protocol", PROTOCOL), int), LATEST_PROTOCOL)


class CowEngine(Engine):
    name = "cow"
    abilities = frozenset(Ability)

    def __init__(self, monitor: Monitor, settings: Settings) -> None:
        self._monitor = monitor
        self._check_engine()
        self._version = ".".join(map(str, monitor.qemu_version()))

        self._socket, theirs = _socket_pair()
        with theirs, contextlib.ExitStack() as undo:
            undo.enter_context(self._socket)
            self._attach(theirs, settings)
            undo.pop_all()
        self._socket.settimeout(_QUIET_SECONDS)
        self._reader = cow_stream.StreamReader(self._socket.recv_into, self._version)

    def _check_engine(self) -> None:
        deadline = time.monotonic() + _CLEANUP_SECONDS
        try:
            while (info := self._monitor.execute("query-consnap"))["attached"]:
                if time.monotonic() > deadline:
                    break
                time.sleep(0.05)
        except CommandError:
            raise NoEngine(
                "this QEMU has no ConSnap engine; start the VM with the binary that "
                "`consnap build-qemu` prints, or use --engine stock"
            ) from None
        if info["protocol"] != PROTOCOL:
            raise Unsupported(
                f"this QEMU's engine speaks protocol {info['protocol']!r}, not {PROTOCOL}; "
                "use a QEMU and an agent from the same release"
            )
        self._protocol = protocol_of(info)

    def _staging(self, settings: Settings) -> tuple[int, int]:
        if not settings.has_default_staging():
            return settings.staging, settings.copy_ahead
        with checked():
            ram = sum(self._monitor.execute("query-memory-size-summary").values())
            size = max(min(ram // _STAGING_DIVISOR, _MAX_DEFAULT_STAGING), settings.staging)
        return size, size // 2

    def attach_arguments(self, settings: Settings) -> dict[str, Any]:
        staging, copy_ahead = self._staging(settings)
        arguments: dict[str, Any] = {"staging-size": staging, "copy-ahead-size": copy_ahead}
        if self._protocol > 1:
            arguments["linger-ms"] = settings.linger // MILLISECOND
            if settings.unshared:
                arguments["unshared"] = list(settings.unshared)
        if self._protocol > 3 and settings.allows_encrypted_disks:
            arguments["allow-encrypted"] = True
        return arguments

    def _attach(self, stream: socket.socket, settings: Settings) -> None:
        arguments = self.attach_arguments(settings) | {"stream": "consnap-stream"}
        try:
            self._monitor.pass_fd("consnap-stream", stream.fileno())
            # Without the device, QEMU tries the system call by itself.
            if settings.userfaultfd is not None or os.access(USERFAULTFD_DEVICE, os.R_OK | os.W_OK):
                lent = settings.userfaultfd
                source = USERFAULTFD_DEVICE if lent is None else os.dup(lent)
                with open(source, "r+b", buffering=0) as device:
                    self._monitor.pass_fd("consnap-userfaultfd", device.fileno())
                arguments["userfaultfd-device"] = "consnap-userfaultfd"
            self._monitor.execute("consnap-attach", arguments)
        except CommandError as error:
            raise Unsupported(f"cannot protect this VM: {error}") from None

    def choose_interval(self, wanted: int | None) -> int:
        return wanted or _DEFAULT_INTERVAL

    def capture(
        self, base: EpochId | None, *, carry: bool = False, stay_paused: bool = False
    ) -> Iterator[Event]:
        arguments: dict[str, Any] = {"carry": carry, "stay-paused": stay_paused}
        if base:
            arguments["base"] = dataclasses.asdict(base)
        self._monitor.execute("consnap-capture", arguments)
        return self._reader.epoch()

    def capture_finely(
        self,
        base: EpochId | None,
        *,
        carry: bool = False,
        stay_paused: bool = False,
        paced: bool = False,
    ) -> Iterator[FineEvent]:
        # A subclass that has its own way of capturing must not be bypassed.
        if self._protocol == 1 or type(self).capture is not CowEngine.capture:
            return self.capture(base, carry=carry, stay_paused=stay_paused)
        flags = _FINE_EPOCH | carry * Request.CARRY | stay_paused * Request.STAY_PAUSED
        self._send(cow_stream.request(flags | (not paced) * Request.LONG_RECORDS, base))
        return self._minding_the_monitor(self._reader.fine_epoch())

    def _minding_the_monitor(self, events: Iterator[FineEvent]) -> Iterator[FineEvent]:
        """The stream is silent if QEMU hangs, where a command would fail in the end."""
        for silences, event in enumerate(events, 1):
            yield event
            if not isinstance(event, Quiet):
                break
            if not silences % _SILENCES_BEFORE_ASKING:
                self._monitor.execute("query-consnap")
        yield from events

    def _send(self, request: bytes) -> None:
        # A QEMU that has gone shows in the next read.
        with contextlib.suppress(OSError):
            self._socket.sendall(request)

    def suspend(self, duration: int) -> None:
        self._send(struct.pack("<Q", min(duration, Request.EPOCH - 1)))

    def describe(self) -> Shape:
        try:
            machine = self._monitor.execute("consnap-describe")
        except CommandError as error:
            raise RewindFailed(f"cannot rewind now: {error}") from None
        with checked():
            return self._reader.describe(machine)

    def state(self) -> EngineState:
        info = self._monitor.execute("query-consnap")
        with checked():
            return EngineState(
                int(info["instance"]),
                int(info["rewind"]),
                info["half-rewound"],
                int(info.get("fill", 0)),
                text(info.get("fill-state", "none")),
            )

    def reset(self, token: int) -> None:
        self._monitor.execute("consnap-reset", {"token": token})

    def arm_fill(self, name: int) -> set[Region]:
        if self._protocol < 3:
            return super().arm_fill(name)
        with cow_fill.listen(name) as listener:
            self._monitor.pass_fd("consnap-fill", listener.fileno())
        machine = self._monitor.execute("consnap-fill", {"listener": "consnap-fill", "name": name})
        with checked():
            return set(cow_stream.read_shape(machine, self._version).regions)

    def disarm_fill(self) -> None:
        self._monitor.execute("consnap-fill-cancel")

    def load(self, changes: Iterable[Data | Zeroes], devices: bytes, *, resume: bool) -> None:
        self._load(changes, devices, {"resume": resume})

    def load_instantly(
        self, changes: Iterable[Data | Zeroes | Absent], devices: bytes, *, resume: bool
    ) -> None:
        self._load(changes, devices, {"resume": resume, "fill": True})

    def _load(
        self, changes: Iterable[Data | Zeroes | Absent], devices: bytes, arguments: dict[str, bool]
    ) -> None:
        ours, theirs = _socket_pair()
        with ours, theirs:
            self._monitor.pass_fd("consnap-load", theirs.fileno())
            theirs.close()
            self._monitor.execute("consnap-load", {"stream": "consnap-load"} | arguments)
            try:
                # If QEMU gives up, it closes its end, and its answer says why.
                with ours, contextlib.suppress(ConnectionError):
                    for change in changes:
                        for part in cow_stream.encode(change, self._reader.regions):
                            ours.sendall(part)
                    header = cow_stream.HEADER.pack(cow_stream.Record.DEVICES, 0, 0, len(devices))
                    ours.sendall(header + devices)
            finally:
                end = self._reader.answer()
        if end.outcome != "complete":
            raise RewindFailed(end.reason)

    def close(self) -> None:
        self._detach({})

    def leave(self, linger: int) -> None:
        # Protocol 1 would track for ever.
        if self._protocol == 1 or linger < MILLISECOND:
            self.close()
        else:
            self._detach({"linger-ms": linger // MILLISECOND})

    def _detach(self, arguments: dict[str, Any]) -> None:
        with self._socket, contextlib.suppress(ConSnapError, OSError):
            self._monitor.execute("consnap-detach", arguments)
            deadline = time.monotonic() + _CLEANUP_SECONDS
            self._socket.settimeout(_CLEANUP_SECONDS)
            while self._socket.recv(2**20) and time.monotonic() < deadline:
                pass
