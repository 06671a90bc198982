"""Finding records, in reclamation's catalog and in the writer's journal."""

import bisect
import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from consnap_agent.keys.cipher import Cipher
from consnap_agent.store import names, records
from consnap_agent.store.backend import Backend
from consnap_agent.store.manifest import Manifest
from consnap_agent.store.records import Kind, Point, Records

_PROBE_RECORDS = 4
_BLOCK_RECORDS = 4096


@dataclasses.dataclass(frozen=True)
class Block:
    """Consecutive records of one file."""

    name: str
    slot: int
    count: int
    first_id: int
    last_id: int


def _journal_extent(
    backend: Backend, name: str, size: int, cipher: Cipher | None
) -> tuple[int, int] | None:
    """Return a journal's first id and its number of records, less a tail that a crash tore."""
    count = size // records.SIZE
    for length in (min(count, _PROBE_RECORDS), count):
        head = records.decode(backend.read(name, 0, length * records.SIZE))
        if len(slots := np.flatnonzero(records.sound(head, cipher))):
            tail = backend.read(name, (count - 1) * records.SIZE, records.SIZE)
            return int(head["id"][slots[0]]) - int(slots[0]), count - (not any(tail))
    return None


class Catalog:
    """The records as they stood when it was made. Opening it reads none but a few."""

    def __init__(self, backend: Backend, manifest: Manifest, cipher: Cipher | None = None) -> None:
        self._backend, self._cipher = backend, cipher
        self.journals = names.numbered_sizes(backend, names.JOURNAL)
        self.blocks = [
            Block(names.numbered(names.CATALOG, number), 0, count, first_id, last_id)
            for number, first_id, last_id, count in manifest.chunks
        ]
        self.unreadable_journals: list[str] = []
        self.absorbed_journals: list[int] = []
        self.blocks += self._journal_blocks(manifest.through)
        self._first_ids = [block.first_id for block in self.blocks]
        self.read = functools.lru_cache(maxsize=16)(self._read)

    def _journal_blocks(self, through: int) -> list[Block]:
        blocks: list[Block] = []
        limit = 2**63
        for number, size in reversed(self.journals.items()):
            name = names.numbered(names.JOURNAL, number)
            if not blocks:
                # The writer may not have synced its last record yet.
                self._backend.sync(name)
            extent = _journal_extent(self._backend, name, size, self._cipher)
            if not extent:
                if size >= records.SIZE and any(self._backend.read(name)):
                    self.unreadable_journals.append(name)
                continue
            # What a fenced writer has added beyond its successor's start does not count.
            first_id, count = extent
            stop = min(first_id + count, limit)
            for start in reversed(range(max(first_id, through + 1), stop, _BLOCK_RECORDS)):
                length = min(_BLOCK_RECORDS, stop - start)
                blocks.append(Block(name, start - first_id, length, start, start + length - 1))
            limit = min(limit, first_id)
            if limit <= through + 1:
                self.absorbed_journals = [older for older in self.journals if older < number]
                break
        return blocks[::-1]

    def _read(self, block: Block) -> Records:
        """Unchecked, and short if the file is cut or missing."""
        try:
            return records.decode(
                self._backend.read(
                    block.name, block.slot * records.SIZE, block.count * records.SIZE
                )
            )
        except FileNotFoundError:
            return records.decode(b"")

    def sound(self, block: Block) -> Records:
        found = self.read(block)
        in_place = (found["id"] >= block.first_id) & (found["id"] <= block.last_id)
        kept: Records = found[records.sound(found, self._cipher) & in_place]
        return kept

    @property
    def last_id(self) -> int:
        """The highest id in use, even if its record is damaged."""
        return self.blocks[-1].last_id if self.blocks else 0

    def record(self, point_id: int) -> Point | None:
        """Hidden records too."""
        index = bisect.bisect_right(self._first_ids, point_id) - 1
        if index < 0 or point_id > self.blocks[index].last_id:
            return None
        found = self.read(self.blocks[index])
        found = found[np.flatnonzero(found["id"] == point_id)]
        found = found[records.sound(found, self._cipher)]
        return Point.of(found[0]) if len(found) else None

    def points(self, after: int = 0) -> Iterator[Point]:
        """Oldest first. `after` need not exist any more."""
        for block in self.blocks:
            if block.last_id > after:
                found = self.sound(block)
                yield from map(
                    Point.of, found[(found["id"] > after) & (found["kind"] != Kind.HIDDEN)]
                )

    def newest(self, not_after: int | None = None) -> Point | None:
        """The host's clock can step back, so times are searched, not bisected."""
        for block in reversed(self.blocks):
            found = self.read(block)
            wanted = found["kind"] != Kind.HIDDEN
            if not_after is not None:
                wanted &= found["taken_at"] <= max(not_after, -1)
            for slot in np.flatnonzero(wanted)[::-1]:
                if records.sound(found[slot : slot + 1], self._cipher)[0]:
                    return Point.of(found[slot])
        return None

    def all_records(self, after: int = 0) -> Records:
        """Every sound record, hidden ones too: 128 bytes of memory for each."""
        blocks = [block for block in self.blocks if block.last_id > after]
        table = np.empty(sum(len(self.read(block)) for block in blocks), records.RECORD)
        filled = 0
        for block in blocks:
            found = self.sound(block)
            table[filled : filled + len(found)] = found
            filled += len(found)
        return table[np.count_nonzero(table["id"][:filled] <= after) : filled]
