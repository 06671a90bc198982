"""A copy as the backend of a store, so that all that reads a store reads it too."""

import contextlib
import errno
import functools
import os
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from consnap_agent.copies import heads
from consnap_agent.copies.contents import Contents
from consnap_agent.copies.extents import Extents
from consnap_agent.copies.heads import Head
from consnap_agent.copies.ranges import BLOCK, Block, Ranges, Want
from consnap_agent.copies.targets.base import Target
from consnap_agent.errors import CopyFailed, Damaged
from consnap_agent.keys.cipher import Cipher
from consnap_agent.keys.keyring import Keyring, Unwrapped
from consnap_agent.machine import Indexes
from consnap_agent.store import documents, names, pages
from consnap_agent.store.backend import Appender, Backend
from consnap_agent.store.header import Header
from consnap_agent.store.store import Store

# An object, which of the frames that were asked for it has, and their offsets in it
Found = tuple[str, Indexes, Indexes]


def original(name: str) -> str:
    """An object is whole or absent, so a document needs no second copy."""
    return name.removesuffix(".copy")


class Copy(Backend):
    """As it stood at one commit."""

    def __init__(self, target: Target, head: Head) -> None:
        super().__init__(str(target.address))
        self.target, self.head = target, head
        self.contents = Contents.from_flat(head.flat)
        self._ranges = Ranges(self._get, self._following)
        self._table = functools.lru_cache(maxsize=1024)(self._read_table)
        self._tables_asked: set[str] = set()
        self._order: tuple[list[str], Indexes] | None = None

    def as_store(self) -> Store:
        cipher = self.head.cipher
        return Store(self, Unwrapped(cipher.secret) if cipher else None)

    def _get(self, piece: str, offset: int, length: int) -> bytes:
        """What is missing is short, and so reads as damage."""
        if offset < 0 or not (found := self.contents.pieces.get(piece)):
            return b""
        try:
            length = min(length, found.size - offset)
            return self.target.get(piece, found.version, offset, length) if length > 0 else b""
        except FileNotFoundError:
            return b""

    def _by_position(self) -> tuple[list[str], Indexes]:
        """The objects that have frames, and a row of their lowest and highest position for each."""
        if not self._order:
            found = sorted((p.low, p.high, n) for n, p in self.contents.pieces.items() if p.high)
            spans = np.array([each[:2] for each in found], np.int64).reshape(-1, 2)
            self._order = [each[2] for each in found], spans
        return self._order

    def _following(self, block: Block) -> Iterator[Block]:
        ordered, spans = self._by_position()
        later = ordered[spans[:, 0].searchsorted(self.contents.pieces[block.piece].low, "right") :]
        for piece in set(later[:2]) - self._tables_asked:
            self._tables_asked.add(piece)
            self._ranges.pool.submit(self._table, piece)
        first = block.number + 1
        for piece in (block.piece, *later[:2]):
            count = -(-self.contents.pieces[piece].table_offset // BLOCK)
            yield from (Block(piece, number) for number in range(first, count))
            first = 0

    def _read_table(self, name: str) -> Extents | None:
        piece = self.contents.pieces[name]
        packed = self._get(name, piece.table_offset, piece.size - piece.table_offset)
        with contextlib.suppress(Damaged):
            return Extents.unpack(packed, self.head.cipher, name)
        return None

    def is_readable(self, piece: str) -> bool:
        return not self.contents.pieces[piece].high or self._table(piece) is not None

    def locate(self, positions: Indexes, lengths: Indexes) -> Iterator[Found]:
        rows = np.flatnonzero(lengths)
        rows = rows[np.argsort(positions[rows])]
        ordered, spans = self._by_position()
        bounds = positions[rows].searchsorted(spans)
        near = np.flatnonzero(bounds[:, 0] < bounds[:, 1]).tolist()
        each = self._ranges.pool.map if len(near) > 1 else map
        for index, table in zip(near, each(self._table, [ordered[i] for i in near]), strict=True):
            own = rows[slice(*bounds[index])]
            if (
                table
                and (is_here := (offsets := table.find(positions[own], lengths[own])) >= 0).any()
            ):
                yield ordered[index], own[is_here], offsets[is_here]

    def expect_frames(self, positions: Indexes, lengths: Indexes) -> None:
        for piece, _, offsets in self.locate(positions, lengths):
            self._ranges.expect(Block(piece, n) for n in np.unique(offsets // BLOCK).tolist())

    def frames_at(self, positions: Indexes, lengths: Indexes) -> tuple[Indexes, bytes]:
        wants, groups = [], []
        for piece, rows, offsets in self.locate(positions, lengths):
            numbers = offsets // BLOCK
            for number in np.unique(numbers):
                own, starts = rows[numbers == number], offsets[numbers == number]
                wants.append(Want(piece, int(starts.min()), int((starts + lengths[own]).max())))
                groups.append((own, starts - wants[-1].start))

        found, memory = np.full(len(positions), -1), bytearray()
        for (own, starts), data in zip(groups, self._ranges.read(wants), strict=True):
            is_whole = starts + lengths[own] <= len(data)
            own, starts = own[is_whole], starts[is_whole]
            if 4 * lengths[own].sum() < len(data):
                # A batch's few frames from each of many blocks must not take the room of them all.
                cuts = map(slice, starts.tolist(), (starts + lengths[own]).tolist())
                data = b"".join(map(data.__getitem__, cuts))
                starts = np.cumsum(lengths[own]) - lengths[own]
            found[own] = starts + len(memory)
            memory += data
        return found, bytes(memory)

    def _document(self, name: str) -> bytes | None:
        if name == names.HEADER:
            return documents.encode(self.head.header.to_json())
        text = self.contents.documents.get(name)
        return None if text is None else text.encode(errors="replace")

    def read(self, name: str, offset: int = 0, length: int | None = None) -> bytes:
        stop = None if length is None else offset + length
        if (data := self._document(name := original(name))) is not None:
            return data[offset:stop]
        if not (span := self.contents.files.get(name)):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), name)
        offset, stop, _ = slice(offset, stop).indices(span.size)
        if offset >= stop:
            return b""
        want = Want(span.piece, span.offset + offset, span.offset + stop)
        return self._ranges.read([want], may_run_on=False)[0]

    def gather(self, name: str, offsets: Indexes, lengths: Indexes) -> bytes:
        spans = zip(offsets.tolist(), lengths.tolist(), strict=True)
        return b"".join(self.read(name, *span) for span in spans)

    def list(self, folder: str = "") -> dict[str, int]:
        if folder == names.SEGMENTS:
            return {name: piece.frame_bytes for name, piece in self.contents.pieces.items()}
        sizes = {name: span.size for name, span in self.contents.files.items()}
        sizes |= {name: len(text) for name, text in self.contents.documents.items()}
        parts = ((name.rpartition("/"), size) for name, size in sizes.items())
        return {name: size for (within, _, name), size in parts if within == folder}

    def exists(self, name: str) -> bool:
        folder, _, number = name.partition("/")
        if folder == names.SEGMENTS:
            lows, highs = (self._by_position()[1] >> pages.OFFSET_BITS).T
            return bool(((lows <= int(number)) & (int(number) <= highs)).any())
        return self._document(original(name)) is not None or original(name) in self.contents.files

    def _refuse(self) -> NoReturn:
        raise OSError(errno.EROFS, "it is a copy, which can only be read", self.location)

    def prepare(self) -> None:
        self._refuse()

    def check_writable(self) -> None:
        self._refuse()

    def create(self, name: str) -> Appender:
        self._refuse()

    def replace(self, name: str, data: bytes, *, durable: bool = True) -> None:
        self._refuse()

    def delete(self, name: str) -> None:
        self._refuse()

    def reserve(self, name: str, size: int) -> int:
        self._refuse()

    def sync(self, name: str) -> None:
        pass

    def lock(
        self, name: str, *, shared: bool = False, wait: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        """Readers need none: what a commit has replaced stays for a while."""
        return contextlib.nullcontext()

    def is_locked(self, name: str) -> bool:
        return False


def newest_head(target: Target, keyring: Keyring | None) -> Head:
    """Whoever has a key takes no clear head, for anyone could have forged that."""

    def unlock(header: Header) -> Cipher | None:
        if keyring and not header.key:
            raise heads.NotOurs(f"the copy {target} is not encrypted; give no key")
        return header.unlock(keyring)

    if not (head := heads.newest(target, unlock)):
        when = "" if target.address.before is None else " from before that time"
        raise CopyFailed(
            f"there is no copy at {target}{when}; give the place that `consnap copy` wrote"
        )
    return head
