"""Reading a whole store back, to find what is damaged and which points it hits."""

import dataclasses

import numpy as np

from consnap_agent.errors import Damaged
from consnap_agent.machine import Shape
from consnap_agent.store import damage, documents, maps, names, pages
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store

# Of the points in one stretch of lost journal
_MAX_NAMED = 2**20


@dataclasses.dataclass
class Report:
    points: int = 0
    checked_bytes: int = 0
    damaged_points: list[int] = dataclasses.field(default_factory=list)
    problems: set[str] = dataclasses.field(default_factory=set)
    # Records are gone, so there were points beyond those that are counted.
    has_lost_points: bool = False
    # A protection must be told not to build on the damage, and the store could not be written.
    is_writer_unaware: bool = False


class _Verifier:
    """Reads each stored version once, with the point that brought it."""

    def __init__(self, history: History, report: Report) -> None:
        self.report = report
        self.bad_entries: dict[int, Entries] = {}
        self._history = history
        self._unresolvable: set[int] = set()

    def check_files(self) -> None:
        backend, catalog = self._history.backend, self._history.catalog
        problems = self.report.problems
        shapes = {name.removesuffix(".copy") for name in backend.list(names.SHAPES)}
        for name in (
            names.HEADER,
            *([names.MANIFEST] if self._history.manifest.chunks else []),
            *(f"{names.SHAPES}/{name}" for name in shapes if not name.startswith(".")),
        ):
            bad = documents.bad_copies(backend, name)
            # A crash between the two writes leaves no second copy, and has lost nothing.
            if bad and (bad[0] == name or backend.exists(bad[0])):
                problems.add(f"{bad[0]} is missing or damaged")

        problems.update(f"{name} is damaged" for name in catalog.unreadable_journals)
        self.report.has_lost_points = bool(catalog.unreadable_journals)
        following = self._history.manifest.through + 1
        for block in catalog.blocks:
            found = catalog.sound(block)["id"]
            if len(found) < block.count:
                problems.add(f"{block.name} has lost {block.count - len(found)} of its records")
                self.report.has_lost_points |= block.name.startswith(names.CATALOG)
            if block.name.startswith(names.JOURNAL):
                if block.first_id > following:
                    problems.add("a journal file is missing or cut")
                lost = np.setdiff1d(
                    np.arange(max(following, block.last_id - _MAX_NAMED), block.last_id + 1),
                    found.astype(np.int64),
                )
                self.report.damaged_points += lost.tolist()
                self.report.points += len(lost)
                following = block.last_id + 1

    def check_point(self, point: Point) -> None:
        self.report.points += 1
        try:
            bad = self._bad_entries(point)
        except Damaged as error:
            self.report.problems.add(str(error))
            self._unresolvable.add(point.id)
        else:
            if not len(bad):
                return
            self.bad_entries[point.id] = bad
        self.report.damaged_points.append(point.id)

    def _bad_entries(self, point: Point) -> Entries:
        history = self._history
        parent = history.catalog.record(point.parent)
        if not parent or parent.id in self._unresolvable or not history.continues(point, parent):
            # Such as a chain's start: nothing is known of it yet.
            return self._check_data(history.shape(point), history.changes(point, None))

        self._check_chain(point, parent)
        changes = history.changes(point, parent)
        inherited = self.bad_entries.get(parent.id, maps.empty())
        inherited = maps.select(inherited, ~np.isin(inherited["unit"], changes["unit"]))
        return maps.join([inherited, self._check_data(history.shape(point), changes)])

    def _check_chain(self, point: Point, parent: Point) -> None:
        """The links that the parent shares have been read; `changes` reads the newer ones."""
        known = {link.id for link in self._history.chain(parent)}
        for link in self._history.chain(point):
            if link.id <= parent.id and link.id not in known:
                self._history.map(link)

    def _check_data(self, shape: Shape, entries: Entries) -> Entries:
        reader = self._history.pages
        bad = []
        for region, span in shape.spans.items():
            if len(own := maps.within(entries, span)):
                for batch in pages.batches(own, region.unit_size):
                    self.report.checked_bytes += int(batch["length"].sum())
                    bad.append(reader.damaged(batch, region.unit_size))
        found = maps.join(bad)
        segments = np.c_[found["position"], found["key_position"]] >> pages.OFFSET_BITS
        for index in np.unique(segments, axis=0, return_index=True)[1].tolist():
            self._blame(reader.files_of(found[index]))
        return found

    def _blame(self, files: list[str]) -> None:
        """A delta that does not read back may be sound itself, and its key damaged."""
        problems, backend = self.report.problems, self._history.backend
        if missing := [name for name in files if not backend.exists(name)]:
            problems.update(f"{name} is missing" for name in missing)
        elif not any(f"{name} is damaged" in problems for name in files):
            problems.add(f"{' or '.join(files)} is damaged")


def verify(store: Store, report: Report | None = None) -> Report:
    """If the newest point is hit, leave word for the writer, which then stores fresh pages.

    A `report` that is given is filled meanwhile, so that another thread can show progress.
    """
    with store.reading() as history:
        verifier = _Verifier(history, report or Report())
        verifier.check_files()
        newest = 0
        for point in history.catalog.points():
            verifier.check_point(point)
            newest = point.id

    report = verifier.report
    report.damaged_points.sort()
    if newest in report.damaged_points or history.catalog.last_id in report.damaged_points:
        frames = maps.frames_of(verifier.bad_entries.get(newest, maps.empty()))
        try:
            damage.report(store.backend, frames["position"])
        except OSError:
            report.is_writer_unaware = True
    return report
