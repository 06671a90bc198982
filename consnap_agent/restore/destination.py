"""The point that a rewind goes to, and what of it differs from the VM."""

from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np

from consnap_agent.engines.base import Absent, Data, End, Engine, FineEvent, Patches, Zeroes
from consnap_agent.errors import RewindFailed
from consnap_agent.machine import DEVICES, EpochId, Instant, Region, Shape
from consnap_agent.restore import compatibility, fitting
from consnap_agent.restore.instant import loading
from consnap_agent.store import maps, pages, sparse
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.store.state import State
from consnap_agent.units import MIB

# So much of what has been checked is kept at hand, and need not be read again in the pause.
HELD_SIZE = 96 * MIB


class Destination:
    """`compare` looks at every unit in use. From then on `observe` follows the VM by its changes
    alone, so that no work in the pause grows with the VM's size.
    """

    def __init__(
        self,
        history: History,
        point_id: int,
        within: Shape | None = None,
        disk_names: Mapping[str, str] | None = None,
    ) -> None:
        """With `within`, the point is fitted to that VM, whose disks may have other names."""
        self.history = history
        self.point = history.point(point_id)
        self.shape = history.shape(self.point)
        self._state = history.sparse_state(self.point)
        self.devices = history.devices(self.point, self._state.array)
        if within:
            self.shape, self._state = fitting.fit(self.shape, self._state, within, disk_names or {})
        self.state = self._state.array
        self.is_compared = False
        # The regions that are left to a fill, which checks them as it goes
        self.following: set[Region] = set()
        self._compare(State(len(self.state)))
        self._checked = sparse.zeros(len(self.state), np.bool_)
        self._is_held = sparse.zeros(len(self.state), np.bool_)
        self._held: list[Data] = []
        self._held_size = 0

    @classmethod
    def fitting(
        cls,
        history: History,
        point_id: int,
        present: Shape,
        disk_names: Mapping[str, str] | None = None,
    ) -> Self:
        """Raises Incompatible if the point cannot be fitted to the VM."""
        destination = cls(history, point_id, present, disk_names)
        compatibility.check(destination.point, destination.shape, present)
        return destination

    def _compare(self, present: State) -> None:
        self._differs = sparse.Sparse(len(self.state), np.bool_)
        self._differs.mark_as(self._state)
        self._differs.mark_as(present)
        for span in self._differs.spans():
            unequal = self.state["hash"][span] != present.array["hash"][span]
            self._differs.array[span] = unequal[:, 0] | unequal[:, 1]

    def compare(self, present: Entries | State) -> None:
        self._compare(present if isinstance(present, State) else State.of(present))
        self.is_compared = True

    def observe(self, event: FineEvent) -> None:
        """A region that the point lacks is for the caller to refuse."""
        if not isinstance(event, Data | Patches | Zeroes) or event.region not in self.shape.spans:
            return
        start, differs = self.shape.spans[event.region].start, self._differs
        if isinstance(event, Zeroes):
            for units in differs.candidates(event.runs + np.array([start, 0])):
                differs.array[units] = self.state["length"][units] > 0
            return
        units = event.units + start
        differs.mark(units)
        if isinstance(event, Patches):
            differs.array[units] = True
        else:
            hashes = pages.identify(event.rows, self.history.pages.seed)
            differs.array[units] = (hashes != self.state["hash"][units]).any(axis=1)

    def survey(self, engine: Engine, base: EpochId | None) -> None:
        """Observe all that has changed in a stopped VM since `base`, or all that it holds."""
        problem = ""
        for event in engine.capture(base, stay_paused=True):
            self.observe(event)
            if isinstance(event, Instant) and event.shape.regions != self.shape.regions:
                problem = "the VM's memory or disks changed"
            elif isinstance(event, End):
                problem = problem or event.reason
        if problem:
            raise RewindFailed(problem)

    def differing(self, *, following: bool = True) -> Iterator[tuple[Region, Entries]]:
        """Yield, a region's part at a time, the point's entries that differ from the VM's."""
        for region, whole in self.shape.spans.items():
            is_wanted = region != DEVICES and (following or region not in self.following)
            for units in self._differs.nonzero(whole) if is_wanted else ():
                entries = maps.select(self.state, units)
                entries["unit"] = units
                yield region, entries

    def check(self) -> None:
        """Read back what would be written, less what an earlier call has read."""
        for region, entries in self.differing(following=False):
            if region.read_only:
                found = [f"the read-only disk {region.name!r} has other contents"]
                raise compatibility.refusal(self.point, found)
            entries = maps.select(entries, ~self._checked[entries["unit"]])
            for units, rows in self.history.read(self.shape, region, entries):
                if self._held_size + rows.nbytes <= HELD_SIZE:
                    self._held.append(Data(region, units, rows))
                    self._held_size += rows.nbytes
                    self._is_held[self.shape.spans[region]][units] = True
            self._checked[entries["unit"]] = True

    def changes(self) -> Iterator[Data | Zeroes]:
        # A unit that has come to be equal since is written too, which does no harm.
        yield from self._held
        for region, entries in self.differing(following=False):
            zeroes = entries["unit"][entries["length"] == 0].astype(np.int64)
            if len(zeroes):
                yield Zeroes.of(region, zeroes - self.shape.spans[region].start)
            entries = maps.select(entries, ~self._is_held[entries["unit"]])
            for units, rows in self.history.read(self.shape, region, entries):
                yield Data(region, units, rows)

    def absent(self) -> Iterator[Absent]:
        for region, whole in self.shape.spans.items():
            if region != DEVICES and region in self.following:
                parts = self._differs.nonzero(whole)
                if runs := [Zeroes.of(region, units - whole.start).runs for units in parts]:
                    yield Absent(region, loading.widened(region, np.concatenate(runs)))
