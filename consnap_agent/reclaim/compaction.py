"""Giving back the space of data that no point holds any more."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from consnap_agent.errors import Damaged
from consnap_agent.machine import Indexes
from consnap_agent.reclaim.merge import rows_of
from consnap_agent.reclaim.workspace import Workspace
from consnap_agent.store import maps, names, pages
from consnap_agent.store.manifest import Pack
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Kind, Point

_COPY_ENTRIES = 256


@dataclasses.dataclass
class _File:
    """A segment or a pack. `live` is None until measured, and if it cannot be."""

    first: int
    last: int
    size: int
    live: int | None

    @property
    def dead(self) -> int:
        return 0 if self.live is None else max(self.size - self.live, 0)


class Compaction:
    """Each stored version belongs to the oldest point that holds it, and lies between that
    point's end and its parent's. So a file's live data is found from the few points around it.
    """

    def __init__(self, workspace: Workspace, sealed: int, pack_size: int) -> None:
        self._workspace = workspace
        self._pack_size = pack_size
        self._history = history = workspace.snapshot()
        self._owned = functools.lru_cache(maxsize=2)(self._read_owned)

        table = history.catalog.all_records()
        parents = rows_of(table, table["parent"])
        ends = (table["end"] >> pages.OFFSET_BITS).astype(np.int64)
        listed = table["kind"] != Kind.HIDDEN
        self._ids = table["id"][listed]
        self._base_bytes = int(table["stored_bytes"][listed][:1].sum())
        self._lows, self._highs = np.where(parents >= 0, ends[parents], 0)[listed], ends[listed]

        measured = dict(history.manifest.live)
        segments = names.numbered_sizes(history.backend, names.SEGMENTS)
        packs = names.numbered_sizes(history.backend, names.PACKS)
        spans = [(n, n, size) for n, size in segments.items() if n <= sealed]
        spans += [(first, last, packs.get(n, 0)) for n, first, last in history.manifest.packs]
        self._files = [_File(*span, measured.get(span[0])) for span in sorted(spans)]
        self._unsealed_bytes = sum(size for n, size in segments.items() if n > sealed)

    def _read_owned(self, point_id: int) -> Entries:
        point: Point | None = self._history.catalog.record(point_id)
        assert point
        return self._history.owned_frames(point)

    def _owners(self, files: list[_File]) -> Iterator[tuple[int, slice]]:
        """Yield each point that may own data in `files`, with those of them that it may be in."""
        starts = np.searchsorted([file.last for file in files], self._lows)
        stops = np.searchsorted([file.first for file in files], self._highs, "right")
        for index in np.flatnonzero(starts < stops).tolist():
            yield int(self._ids[index]), slice(starts[index], stops[index])

    @staticmethod
    def _locate(entries: Entries, files: list[_File]) -> tuple[Entries, Indexes]:
        """Return the entries that lie in `files`, and the index of each one's file."""
        segments = entries["position"] >> pages.OFFSET_BITS
        which = np.searchsorted([file.first for file in files], segments, "right") - 1
        inside = (which >= 0) & (segments <= np.array([file.last for file in files])[which])
        return maps.select(entries, inside), which[inside]

    def _measure(self) -> None:
        files = [file for file in self._files if file.live is None]
        live = np.zeros(len(files))
        for point_id, near in self._owners(files):
            try:
                entries, which = self._locate(self._owned(point_id), files[near])
                live[near] += np.bincount(which, entries["length"], near.stop - near.start)
            except Damaged:
                # What an unreadable map names is unknown, so nothing near it may go.
                live[near] = np.nan
        for file, size in zip(files, live.tolist(), strict=True):
            file.live = None if np.isnan(size) else int(size)

    def _gains(self) -> list[float]:
        """For each file, the bytes freed for each one copied, times how long that lasts.

        A history is eaten from its old end. So a file stays as it is about until the data before
        it has gone, while those of the oldest point keep emptying, and are cheaper to copy later.
        """
        ahead = itertools.accumulate(file.size - file.dead for file in self._files)
        return [
            file.dead / max(file.size - file.dead, 1) * max(size, self._base_bytes, 1)
            for file, size in zip(self._files, ahead, strict=True)
        ]

    def _has_too_much_dead(self, slack: float) -> bool:
        dead = sum(file.dead for file in self._files)
        live = sum(file.size for file in self._files) - dead + self._unsealed_bytes
        return dead > slack * live

    def _next_group(self) -> list[_File]:
        """The best file, with neighbours that are nearly as good or small, lest files pile up."""
        gains = self._gains()
        best = start = int(np.argmax(gains))
        stop, size = start + 1, self._files[best].live or 0

        def joins(index: int) -> bool:
            live = self._files[index].live
            if live is None or size + live > self._pack_size:
                return False
            small = live <= min(2 * size, self._pack_size // 4 - size)
            return small or gains[index] >= 0.8 * gains[best]

        while start and joins(start - 1):
            start -= 1
            size += self._files[start].live or 0
        while stop < len(self._files) and joins(stop):
            size += self._files[stop].live or 0
            stop += 1
        return self._files[start:stop]

    def _write_pack(self, group: list[_File]) -> tuple[Pack, _File] | None:
        owned = [self._locate(self._owned(point), group)[0] for point, _ in self._owners(group)]
        entries = maps.join(owned)
        # Two branches may both own what a dropped ancestor stored.
        entries = maps.select(entries, np.unique(entries["position"], return_index=True)[1])
        if not len(entries):
            return None

        positions, lengths = entries["position"], entries["length"].astype(np.int64)
        starts_extent = np.r_[True, positions[1:] != (positions + lengths)[:-1]]
        extents = np.empty(starts_extent.sum(), pages.EXTENT)
        extents["position"] = positions[starts_extent]
        data_start = pages.PACK_COUNT_SIZE + extents.nbytes
        extents["offset"] = (data_start + np.cumsum(lengths) - lengths)[starts_extent]

        workspace = self._workspace
        with workspace.new_file(names.PACKS) as (number, file):
            count = len(extents).to_bytes(pages.PACK_COUNT_SIZE, "little")
            workspace.append(file, count + extents.tobytes())
            for start in range(0, len(entries), _COPY_ENTRIES):
                batch = entries[start : start + _COPY_ENTRIES]
                workspace.append(file, self._history.pages.frames(batch))
        first, last = group[0].first, group[-1].last
        return Pack(number, first, last), _File(first, last, file.size, file.size)

    def _replace(self, old: list[_File], written: tuple[Pack, _File] | None = None) -> None:
        workspace, new = self._workspace, [written] if written else []
        gone = {file.first for file in old}
        kept = [file for file in self._files if file.first not in gone]
        self._files = sorted(kept + [file for _, file in new], key=lambda file: file.first)
        packs = [pack for pack in workspace.manifest.packs if pack.first_segment not in gone]
        packs += [pack for pack, _ in new]
        workspace.publish(
            packs=tuple(sorted(packs, key=lambda pack: pack.first_segment)),
            live=tuple((file.first, file.live) for file in self._files if file.live is not None),
        )
        workspace.delete(names.SEGMENTS, gone)
        workspace.sweep()
        self._history = workspace.snapshot()

    def run(self, slack: float) -> None:
        """Each pack is committed by itself, so that compaction needs little free space."""
        unmeasured = any(file.live is None for file in self._files)
        self._measure()
        if (empty := [file for file in self._files if file.live == 0]) or unmeasured:
            self._replace(empty)

        while self._has_too_much_dead(slack):
            group = self._next_group()
            try:
                self._replace(group, self._write_pack(group))
            except Damaged:
                # What can still be read of a cut file is better left where it is.
                self._workspace.sweep()
                for file in group:
                    file.live = None
