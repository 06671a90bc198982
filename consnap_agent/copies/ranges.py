"""Reading parts of objects with few requests, several of them at a time.

A part of a block is fetched by itself the first time. If much of the block is wanted, or more of it
later, the whole block is fetched, and those that follow it if reading goes straight on. The latest
blocks stay in memory, and those that are expected again go to a shelf. So does one that proves to
be in demand after it has left, and is fetched once more.
"""

import collections
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import IO, NamedTuple

from consnap_agent.copies.targets import base
from consnap_agent.units import GIB, KIB, MIB

BLOCK = 2 * MIB
# A frame that begins in a block ends within so much more, as a rule.
_OVERLAP = 68 * KIB
_AHEAD = 6
_IN_MEMORY = 24
_MAX_KEPT = 4 * GIB
# So many small reads make a block worth fetching: the first time, and the second.
_READS_BEFORE = (1, 4)


class Block(NamedTuple):
    piece: str
    number: int


class Want(NamedTuple):
    piece: str
    start: int
    stop: int


class _Shelf:
    """Blocks in a file that has no name. The oldest gives way, and any may fail to be kept."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._slots = 0
        self._places: collections.OrderedDict[Block, tuple[int, int]] = collections.OrderedDict()

    def __contains__(self, block: Block) -> bool:
        return block in self._places

    def keep(self, block: Block, data: bytes) -> None:
        try:
            if not self._file:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                room = min(shutil.disk_usage(tempfile.gettempdir()).free // 4, _MAX_KEPT)
                self._slots = max(room // (BLOCK + _OVERLAP), 1)
            place = len(self._places) * (BLOCK + _OVERLAP)
            if len(self._places) >= self._slots:
                _, (place, _) = self._places.popitem(last=False)
            if os.pwrite(self._file.fileno(), data, place) == len(data):
                self._places[block] = place, len(data)
                return
        except OSError:
            pass
        self._places.clear()

    def read(self, block: Block, start: int, stop: int) -> bytes:
        assert self._file
        place, size = self._places[block]
        return os.pread(self._file.fileno(), max(min(stop, size) - start, 0), place + start)

    def __del__(self) -> None:
        if self._file:
            self._file.close()


class Ranges:
    """Safe for threads, which take turns."""

    def __init__(
        self, get: Callable[[str, int, int], bytes], following: Callable[[Block], Iterator[Block]]
    ) -> None:
        self._get, self._following = get, following
        self.pool = futures.ThreadPoolExecutor(base.PARALLEL, "consnap-copy")
        self._lock = threading.Lock()
        self._shelf = _Shelf()
        # Here or on their way; the one that was used last is last.
        self._latest: collections.OrderedDict[Block, futures.Future[bytes]] = (
            collections.OrderedDict()
        )
        self._expected: set[Block] = set()
        self._small_reads: collections.Counter[Block] = collections.Counter()
        # None is fetched a third time, or a shelf that is too small would multiply the traffic.
        self._fetches: collections.Counter[Block] = collections.Counter()

    def expect(self, blocks: Iterable[Block]) -> None:
        self._expected.update(blocks)

    def _fetch(self, block: Block) -> None:
        self._fetches[block] += 1
        self._small_reads[block] = 0
        start = block.number * BLOCK
        self._latest[block] = self.pool.submit(self._get, block.piece, start, BLOCK + _OVERLAP)

    def _plan(self, want: Want) -> Block | None:
        """Return the block that has it, if that is here or on its way."""
        block = Block(want.piece, want.start // BLOCK)
        if want.stop > (block.number + 1) * BLOCK + _OVERLAP:
            return None
        if block in self._latest or block in self._shelf:
            return block
        is_dense, fetches = want.stop - want.start >= BLOCK // 8, self._fetches[block]
        if fetches < 2 and (is_dense or self._small_reads[block] >= _READS_BEFORE[fetches]):
            self._fetch(block)
            return block
        self._small_reads[block] += 1
        return None

    def _read_ahead(self, blocks: Sequence[Block]) -> None:
        for block in blocks[-1:]:
            for _, following in zip(range(_AHEAD), self._following(block), strict=False):
                if not self._fetches[following]:
                    self._fetch(following)

    def _from_block(self, block: Block, want: Want) -> bytes:
        start, stop = want.start - block.number * BLOCK, want.stop - block.number * BLOCK
        if coming := self._latest.pop(block, None):
            data = coming.result()
            self._latest[block] = coming
            return data[start:stop]
        if block in self._shelf:
            return self._shelf.read(block, start, stop)
        return self._get(want.piece, want.start, want.stop - want.start)

    def _make_room(self) -> None:
        while len(self._latest) > _IN_MEMORY:
            block, coming = self._latest.popitem(last=False)
            if (block in self._expected or self._fetches[block] > 1) and not coming.exception():
                self._shelf.keep(block, coming.result())

    def read(self, wants: Sequence[Want], *, may_run_on: bool = True) -> list[bytes]:
        with self._lock:
            blocks = list(map(self._plan, wants))
            parts = [
                block or self.pool.submit(self._get, want.piece, want.start, want.stop - want.start)
                for block, want in zip(blocks, wants, strict=True)
            ]
            # Two whole blocks in a row are taken for a run.
            if may_run_on:
                self._read_ahead(
                    [b for b in blocks if b and b._replace(number=b.number - 1) in self._fetches]
                )
            try:
                return [
                    self._from_block(part, want) if isinstance(part, Block) else part.result()
                    for part, want in zip(parts, wants, strict=True)
                ]
            finally:
                self._make_room()
