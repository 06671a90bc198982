"""Carrying out a plan: new maps and records, and the manifest that commits them."""

import contextlib
import itertools

import numpy as np

from consnap_agent.errors import Damaged
from consnap_agent.machine import Indexes
from consnap_agent.reclaim.merge import Merger, rows_of
from consnap_agent.reclaim.plan import Plan, held_points
from consnap_agent.reclaim.workspace import Workspace
from consnap_agent.store import maps, names, pages, records
from consnap_agent.store.backend import Appender
from consnap_agent.store.catalog import Block
from consnap_agent.store.history import History
from consnap_agent.store.manifest import Chunk
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Point, Records
from consnap_agent.units import MIB

CHUNK_RECORDS = 1024
_INDEX_FILE_SIZE = 8 * MIB
# Small index files are gathered up once there are this many.
_SMALL_FILES = 16


def write_chunks(workspace: Workspace, table: Records, rows: Indexes) -> list[Chunk]:
    chunks = []
    for start in range(0, len(rows), CHUNK_RECORDS):
        part = table[rows[start : start + CHUNK_RECORDS]]
        with workspace.new_file(names.CATALOG) as (number, file):
            workspace.append(file, records.encode(part, workspace.store.cipher))
        chunks.append(Chunk(number, int(part["id"][0]), int(part["id"][-1]), len(part)))
    return chunks


class Thinning:
    """`sealed` is the highest number whose files the writer has done with."""

    def __init__(self, workspace: Workspace, history: History, plan: Plan, sealed: int) -> None:
        self._workspace = workspace
        self._history = history
        self._plan = plan
        self._table = plan.table
        self._ids = np.ascontiguousarray(plan.table["id"])
        self._index_sizes = {
            number: size
            for number, size in names.numbered_sizes(history.backend, names.INDEX).items()
            if number <= sealed or number >= names.RECLAIMED_NUMBERS
        }
        self._index_file: tuple[int, Appender] | None = None
        self._open_file = contextlib.ExitStack()

    def run(self, *, tidy_index: bool) -> None:
        plan, table = self._plan, self._table
        live = self._live_figures_that_hold()
        with self._open_file:
            merger = Merger(self._history, plan, self._put_map)
            self._stays, self._changed = merger.stays, merger.changed
            if tidy_index:
                self._move_scattered_maps()

        if self._changed.any():
            self._workspace.publish(
                self._still_valid,
                through=self._history.catalog.last_id,
                chunks=self._write_chunks(),
                live=live,
            )
        in_use = np.unique(table["map_file"][self._stays]).tolist()
        self._workspace.delete(names.INDEX, self._index_sizes.keys() - in_use)

    def _live_figures_that_hold(self) -> tuple[tuple[int, int], ...]:
        """What a point holds alone lies between its parent's end and its own."""
        table, dropped = self._table, self._plan.dropped
        parents = rows_of(table, table["parent"][dropped])
        lows = np.sort(np.where(parents >= 0, table["end"][parents], 0) >> pages.OFFSET_BITS)
        highs = np.sort(table["end"][dropped] >> pages.OFFSET_BITS)
        lasts = {pack.first_segment: pack.last_segment for pack in self._history.manifest.packs}
        return tuple(
            (first, size)
            for first, size in self._history.manifest.live
            if np.searchsorted(lows, np.uint64(lasts.get(first, first)), "right")
            == np.searchsorted(highs, np.uint64(first))
        )

    def _put_map(self, point_id: int, entries: Entries) -> tuple[int, int]:
        if not self._index_file or self._index_file[1].size >= _INDEX_FILE_SIZE:
            self._open_file.close()
            self._index_file = self._open_file.enter_context(self._workspace.new_file(names.INDEX))
        number, file = self._index_file
        point = Point.of(self._table[self._ids.searchsorted(np.uint64(point_id))])
        offset = maps.write(file, point, entries, self._history.cipher)
        self._workspace.pace(file.size - offset)
        return number, offset

    def _move_scattered_maps(self) -> None:
        """Empty the index files that are a third dead, or too small to be worth a file."""
        table, rows = self._table, np.flatnonzero(self._stays)
        files, which = np.unique(table["map_file"][rows], return_inverse=True)
        sizes = table["map_count"][rows] * float(maps.ENTRY.itemsize)
        used = np.bincount(which, sizes + maps.stored_size(0, self._history.cipher))
        live = {
            n: size for n, size in zip(files.tolist(), used, strict=True) if n in self._index_sizes
        }

        emptied = [n for n, size in live.items() if size < self._index_sizes[n] * 2 / 3]
        small = [n for n, size in live.items() if size < _INDEX_FILE_SIZE / _SMALL_FILES]
        if len(small) >= _SMALL_FILES:
            emptied += small
        for row in rows[np.isin(table["map_file"][rows], emptied)].tolist():
            point = Point.of(table[row])
            with contextlib.suppress(Damaged):
                place = self._put_map(point.id, self._history.map(point))
                table[row]["map_file"], table[row]["map_offset"] = place
                self._changed[row] = True

    def _write_chunks(self) -> tuple[Chunk, ...]:
        """Rewrite the chunks that changed, with their small neighbours, and absorb the journal."""
        old = {chunk.first_id: chunk for chunk in self._history.manifest.chunks}

        def rows(first: Block, last: Block) -> slice:
            bounds = np.array([first.first_id, last.last_id + 1], np.uint64)
            return slice(*np.searchsorted(self._ids, bounds).tolist())

        def is_stale(block: Block) -> bool:
            return block.first_id not in old or bool(self._changed[rows(block, block)].any())

        chunks = []
        for loose, group in itertools.groupby(
            self._history.catalog.blocks, lambda b: is_stale(b) or b.count < CHUNK_RECORDS // 4
        ):
            blocks = list(group)
            if not (loose and any(map(is_stale, blocks))):
                chunks += [old[block.first_id] for block in blocks]
                continue
            span = rows(blocks[0], blocks[-1])
            kept = np.flatnonzero(self._stays[span]) + span.start
            chunks += write_chunks(self._workspace, self._table, kept)
        return tuple(chunks)

    def _still_valid(self) -> bool:
        """Meanwhile a point may have been pinned, or a rewind may have branched from one."""
        now = self._workspace.snapshot()
        added = list(now.catalog.points(after=self._history.catalog.last_id))
        links = [point.base for point in added]
        if added:
            with contextlib.suppress(Damaged):
                links += [link.id for link in now.chain(added[-1])]

        def rows(ids: list[int]) -> Indexes:
            found = rows_of(self._table, np.array(ids, np.uint64))
            return found[found >= 0]

        listed = [*held_points(now), *(point.parent for point in added)]
        return not self._plan.dropped[rows(listed)].any() and bool(self._stays[rows(links)].all())
