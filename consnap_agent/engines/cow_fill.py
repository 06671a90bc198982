"""The agent's connection to a fill in the patched QEMU (docs/engine-protocol.md).

It needs no monitor, which may itself be waiting for a page. What QEMU sends is not trusted.
"""

import contextlib
import dataclasses
import enum
import os
import select
import socket
import struct
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np

from consnap_agent.engines import cow_stream
from consnap_agent.engines.base import Data, Zeroes
from consnap_agent.engines.cow_stream import HEADER, MAX_COUNT, Record
from consnap_agent.engines.untrusted import checked, text
from consnap_agent.errors import MonitorError
from consnap_agent.formats import require
from consnap_agent.machine import MAX_REGIONS, MAX_SPARSE_UNITS, Indexes, Region

_CREDENTIALS = struct.Struct("iII")
_PROGRESS = struct.Struct("<3Q")
_KINDS = ("ram", "disk")
_MAX_RECORDS = 2**17
# What is queued here is ahead of a page that the guest waits for.
_SOCKET_BUFFER = 2**19
_PIECE = 2**19


class Outcome(enum.IntEnum):
    COMPLETE = 0
    CALLED_OFF = 1
    # Only units that cannot be had are left. Another connection tries them again.
    STUCK = 2
    # It is over, and a disk is not whole.
    SPOILED = 3


@dataclasses.dataclass(frozen=True)
class Ending:
    outcome: Outcome
    reason: str
    # For the agent to add: whether the point is at fault, and not the VM's disk or memory
    is_damage: bool = False


@dataclasses.dataclass
class Gap:
    """What a RAM block or a disk lacked as the connection began, in rows of (first, count)."""

    kind: str
    name: str
    runs: list[Indexes] = dataclasses.field(default_factory=list)


def _address(name: int) -> str:
    """In the abstract namespace, where it ends with QEMU. Each end checks the other's user."""
    return f"\0consnap-fill-{name:013x}"


def listen(name: int) -> socket.socket:
    listener = socket.socket(socket.AF_UNIX)
    with contextlib.ExitStack() as undo:
        undo.enter_context(listener)
        listener.bind(_address(name))
        listener.listen()
        undo.pop_all()
    return listener


def is_listening(name: int) -> bool:
    """Connecting, to find that out, would displace whoever serves it."""
    return f"@{_address(name)[1:]}\n".encode() in Path("/proc/net/unix").read_bytes()


class FillChannel:
    """`receive` keeps the attributes up to date. Raises MonitorError if the connection breaks."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self._sending = threading.Lock()
        self._buffer = b""
        self._records = self._clusters_sent = self._clusters_done = 0
        self.gaps: list[Gap] = []
        # Rows of (first, count) that the guest waits for, each with its gap's number
        self.wanted: list[tuple[int, Indexes]] = []
        self.is_greeted = False
        self.absent_bytes = 0
        self.ending: Ending | None = None

    @classmethod
    def connect(cls, name: int, user: int | None = None) -> Self | None:
        """Return None unless a socket of that user, or of root, listens for the fill."""
        connection = socket.socket(socket.AF_UNIX)
        if connection.connect_ex(_address(name)) == 0:
            found = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
            if _CREDENTIALS.unpack(found)[1] in (0, os.geteuid(), user):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER)
                return cls(connection)
        connection.close()
        return None

    @property
    def unwritten_clusters(self) -> int:
        """QEMU keeps them in its memory until the disk has taken them."""
        return self._clusters_sent - self._clusters_done

    def receive(self, timeout: float) -> None:
        if not select.select([self._socket], [], [], timeout)[0]:
            return
        try:
            data = self._socket.recv(2**16)
        except OSError:
            data = b""
        if not data:
            raise MonitorError("QEMU has gone away")
        self._buffer += data
        with checked():
            for record in self._whole_records():
                self._note(*record)

    def _whole_records(self) -> Iterator[tuple[int, int, int, bytes]]:
        start = 0
        while len(self._buffer) - start >= HEADER.size:
            kind, gap, count, length = HEADER.unpack_from(self._buffer, start)
            require(length <= 16 * MAX_COUNT, f"a record of type {kind} is too long")
            if (stop := start + HEADER.size + length) > len(self._buffer):
                break
            yield kind, gap, count, self._buffer[start + HEADER.size : stop]
            start = stop
        self._buffer = self._buffer[start:]

    def _note(self, kind: int, gap: int, count: int, payload: bytes) -> None:
        self._records += not self.is_greeted
        require(self._records <= _MAX_RECORDS, "the greeting is too long")
        if kind == Record.END:
            self.ending = Ending(Outcome(count), text(payload.decode(errors="replace")))
        elif kind == Record.PROGRESS:
            require(len(payload) == _PROGRESS.size, "the progress has the wrong length")
            self.absent_bytes, taken, self._clusters_done = _PROGRESS.unpack(payload)
            self._clusters_sent = self._clusters_sent if self.is_greeted else taken
            self.is_greeted = True
        elif kind == Record.GAP and not self.is_greeted:
            require(gap == len(self.gaps) < MAX_REGIONS and count < len(_KINDS), "no such gap")
            self.gaps.append(Gap(_KINDS[count], payload.decode()))
        else:
            is_in_place = kind == Record.WANT or (kind == Record.ABSENT and not self.is_greeted)
            require(is_in_place, f"a record of type {kind} is out of place")
            require(gap < len(self.gaps), "no such gap")
            require(0 < 16 * count == len(payload), "runs have the wrong length")
            numbers = np.frombuffer(payload, "<u8")
            require(numbers.max() <= MAX_SPARSE_UNITS, "a unit is out of range")
            runs = numbers.astype(np.int64).reshape(count, 2)
            if kind == Record.WANT:
                self.wanted.append((gap, runs))
            else:
                self.gaps[gap].runs.append(runs)

    def _send(self, parts: Iterator[bytes | memoryview], clusters: int = 0) -> None:
        # A QEMU that has gone shows in the next read.
        with self._sending, contextlib.suppress(ConnectionError):
            self._clusters_sent += clusters
            for part in parts:
                self._socket.sendall(part)

    def send(self, change: Data | Zeroes, regions: list[Region]) -> None:
        """`regions` stand for the gaps. Another thread gets its turns in the midst of much data."""
        region, pieces = change.region, [change]
        if isinstance(change, Data):
            step = max(_PIECE // region.unit_size, 1)
            spans = (slice(start, start + step) for start in range(0, len(change.units), step))
            pieces = [Data(region, change.units[span], change.rows[span]) for span in spans]
        for piece in pieces:
            clusters = piece.size // region.unit_size if region.kind == "disk" else 0
            self._send(cow_stream.encode(piece, regions), clusters)

    def send_broken(self, gap: int, runs: Indexes) -> None:
        self._send(cow_stream.encode_runs(Record.BROKEN, gap, runs))

    def dismiss(self) -> None:
        """Once the ending is on record. Until then QEMU tells it to each agent that comes."""
        self._send(iter([HEADER.pack(Record.END, 0, 0, 0)]))

    def close(self) -> None:
        self._socket.close()
