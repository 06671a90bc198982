"""A copy's next commit. Nobody sees any of it until its head is written."""

import collections
import contextlib
import dataclasses
import time
from concurrent import futures

import numpy as np

from consnap_agent.copies import heads
from consnap_agent.copies.contents import Piece, Span, new_object_name
from consnap_agent.copies.extents import Extents
from consnap_agent.copies.heads import Head, Label
from consnap_agent.copies.reading import Copy, original
from consnap_agent.copies.targets.base import Target
from consnap_agent.errors import CopyFailed
from consnap_agent.machine import Indexes
from consnap_agent.reclaim.workspace import Pace
from consnap_agent.store import names
from consnap_agent.store.backend import Appender
from consnap_agent.store.header import Header
from consnap_agent.store.maps import Entries
from consnap_agent.units import MIB, SECOND

OBJECT_SIZE = 16 * MIB
_UPLOADS = 3


def lock_span(lock: int) -> int:
    """Objects are locked for a quarter longer than is asked, so that few commits renew that."""
    return lock and lock + max(lock // 4, 2 * SECOND)


class _File(Appender):
    def __init__(self, draft: "Draft", name: str) -> None:
        self._draft, self._name = draft, name
        self.data, self.size = bytearray(), 0

    def append(self, data: bytes | memoryview) -> None:
        self.data += data
        self.size = len(self.data)

    def sync(self) -> None:
        self._draft.add_file(self._name, self.data)

    def close(self) -> None:
        self._draft.open_files.pop(self._name, None)


@dataclasses.dataclass
class _Filling:
    """The object that is being put together."""

    name: str = dataclasses.field(default_factory=new_object_name)
    data: bytearray = dataclasses.field(default_factory=bytearray)
    # Rows of position, length and offset
    frames: list[Indexes] = dataclasses.field(default_factory=list)
    high: int = 0


class Draft(Copy):
    """After a failure, only a new one can go on."""

    def __init__(
        self, target: Target, head: Head, grace: int, pace: Pace, object_size: int = OBJECT_SIZE
    ) -> None:
        if target.address.before is not None:
            raise CopyFailed(
                f"the copy {target} can only be read with `before`; to go on from that time, copy "
                "it to a new place"
            )
        super().__init__(target, head)
        self.grace, self.uploaded_bytes = grace, 0
        self.open_files: dict[str, _File] = {}
        self._pace, self._object_size, self._committed = pace, object_size, head
        self._filling = _Filling()
        self._unsent: dict[str, bytes] = {}
        self._uploads: collections.deque[tuple[str, futures.Future[str]]] = collections.deque()

    def describe(self, header: Header, label: Label | None) -> None:
        self.head = dataclasses.replace(self.head, header=header, label=label or self.head.label)

    def _lock_date(self) -> int:
        terms = self.contents.terms
        return terms.locked_until if terms.lock else 0

    def _put(self, name: str, data: bytes) -> str:
        self.uploaded_bytes += len(data)
        return self.target.put(name, data, self._lock_date())

    def _finish_uploads(self, leaving: int = 0) -> None:
        while len(self._uploads) > leaving:
            name, upload = self._uploads.popleft()
            self.contents.pieces[name] = self.contents.pieces[name]._replace(
                version=upload.result()
            )
            del self._unsent[name]

    def _send(self) -> None:
        piece, self._filling = self._filling, _Filling()
        if not (table_offset := len(piece.data)):
            return
        low = frame_bytes = 0
        if piece.frames:
            table = Extents.of(np.concatenate(piece.frames))
            low, frame_bytes = int(table.positions[0]), int(table.lengths.sum())
            piece.data += table.pack(self.head.cipher, piece.name)
        data = self._unsent[piece.name] = bytes(piece.data)
        sizes = len(data), table_offset, low, piece.high, frame_bytes, frame_bytes
        self.contents.pieces[piece.name], self._order = Piece("", *sizes), None
        self._finish_uploads(_UPLOADS - 1)
        self.uploaded_bytes += len(data)
        upload = self._ranges.pool.submit(self.target.put, piece.name, data, self._lock_date())
        self._uploads.append((piece.name, upload))

    def _append(self, data: bytes | bytearray) -> None:
        self._filling.data += data
        self._pace(len(data))
        if len(self._filling.data) >= self._object_size:
            self._send()

    def _get(self, piece: str, offset: int, length: int) -> bytes:
        if (data := self._unsent.get(piece)) is not None:
            return data[offset : offset + length]
        return super()._get(piece, offset, length)

    def lacks(self, frames: Entries) -> Indexes:
        """Return the rows of those that have yet to be added."""
        positions, lengths = frames["position"], frames["length"].astype(np.int64)
        if len(frames) and positions.min() < self._filling.high:
            self._send()
        is_absent = np.ones(len(frames), np.bool_)
        for _, rows, _ in self.locate(positions, lengths):
            is_absent[rows] = False
        return np.flatnonzero(is_absent)

    def add_frames(self, frames: Entries, data: bytes) -> None:
        """`data` has them joined, and unopened."""
        piece, lengths = self._filling, frames["length"].astype(np.int64)
        offsets = len(piece.data) + np.cumsum(lengths) - lengths
        piece.frames.append(np.stack([frames["position"], lengths, offsets], 1))
        piece.high = max(piece.high, int((frames["position"] + lengths).max()))
        self._append(data)

    def add_file(self, name: str, data: bytes | bytearray) -> None:
        if data:
            self.contents.files[name] = Span(self._filling.name, len(self._filling.data), len(data))
            self._append(data)

    def discard(self, name: str) -> None:
        """An object that the next commit does without"""
        self._finish_uploads()
        self.contents.pieces.pop(name, None)
        self.contents.garbage[name] = max(
            time.time_ns() + self.grace, self.contents.terms.locked_until
        )
        self._order = None

    def read(self, name: str, offset: int = 0, length: int | None = None) -> bytes:
        wanted, span = slice(offset, None if length is None else offset + length), None
        if file := self.open_files.get(name):
            return bytes(file.data[wanted])
        if (span := self.contents.files.get(original(name))) and span.piece == self._filling.name:
            return bytes(self._filling.data[span.offset : span.offset + span.size][wanted])
        return super().read(name, offset, length)

    def create(self, name: str) -> Appender:
        file = self.open_files[name] = _File(self, name)
        return file

    def replace(self, name: str, data: bytes, *, durable: bool = True) -> None:
        if name != original(name):
            return
        if name.startswith(names.SHAPES):
            self.add_file(name, data)
        else:
            self.contents.documents[name] = data.decode()

    def delete(self, name: str) -> None:
        self.contents.files.pop(name, None)
        self.contents.documents.pop(name, None)

    def renew_locks(self) -> None:
        """So that what is committed next stays whole for as long as the terms ask."""
        terms, now = self.contents.terms, time.time_ns()
        if not terms.lock or terms.locked_until >= now + terms.lock:
            return
        self._finish_uploads()
        until = now + lock_span(terms.lock)
        versions = {name: piece.version for name, piece in self.contents.pieces.items()}
        if base := self.head.base:
            versions[base.name] = base.version

        def extend(name: str) -> None:
            # `verify` tells of one that is missing.
            with contextlib.suppress(FileNotFoundError):
                self.target.extend(name, versions[name], until)

        list(self._ranges.pool.map(extend, versions))
        terms.locked_until = until

    def commit(self) -> None:
        """Unless nothing has changed."""
        self._send()
        self._finish_uploads()
        self.renew_locks()
        head = dataclasses.replace(self.head, flat=self.contents.flat())
        if head.name and head == self._committed:
            return
        head = heads.check_newest(self.target, head)
        if heads.needs_new_base(head, head.flat):
            if head.base:
                self.discard(head.base.name)
            flat = self.contents.flat()
            base = heads.write_base(self._put, head.cipher, flat)
            head = dataclasses.replace(head, base=base, flat=flat)
        self.head = self._committed = heads.write(self._put, head)
