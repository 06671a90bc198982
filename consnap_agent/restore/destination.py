"""The point that a rewind goes to, and what of it differs from the VM."""

from collections.abc import Iterator

import numpy as np

from consnap_agent.engines.base import Data, End, Engine, Event, Zeroes
from consnap_agent.errors import RewindFailed
from consnap_agent.machine import DEVICES, EpochId, Instant, Region
from consnap_agent.restore import compatibility
from consnap_agent.store import maps, pages
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.units import MIB

# So much of what has been checked is kept at hand, and need not be read again in the pause.
HELD_SIZE = 96 * MIB


class Destination:
    """`compare` looks at every unit. From then on `observe` follows the VM by its changes alone,
    so that no work in the pause grows with the VM's size.
    """

    def __init__(self, history: History, point_id: int) -> None:
        self.history = history
        self.point = history.point(point_id)
        self.shape = history.shape(self.point)
        self.state = history.state(self.point)
        self.devices = history.devices(self.point, self.state)
        self.is_compared = False
        self._differs = np.ones(len(self.state), np.bool_)
        self._checked = np.zeros(len(self.state), np.bool_)
        self._is_held = np.zeros(len(self.state), np.bool_)
        self._held: list[Data] = []

    def compare(self, present: Entries) -> None:
        unequal = self.state["hash"] != present["hash"]
        self._differs, self.is_compared = unequal[:, 0] | unequal[:, 1], True

    def observe(self, event: Event) -> None:
        """A region that the point lacks is for the caller to refuse."""
        if isinstance(event, Data | Zeroes) and (span := self.shape.spans.get(event.region)):
            differs, wanted = self._differs[span], self.state[span]
            if isinstance(event, Data):
                hashes = pages.identify(event.rows, self.history.pages.seed)
                differs[event.units] = (hashes != wanted["hash"][event.units]).any(axis=1)
            else:
                for first, count in event.runs.tolist():
                    differs[first : first + count] = wanted["length"][first : first + count] > 0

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

    def differing(self) -> Iterator[tuple[Region, Entries]]:
        """Yield, for each region, the point's entries of the units that differ from the VM's."""
        for region, span in self.shape.spans.items():
            units = np.flatnonzero(self._differs[span]) + span.start
            if region != DEVICES and len(units):
                entries = maps.select(self.state, units)
                entries["unit"] = units
                yield region, entries

    def check(self) -> None:
        """Read back what would be written, less what an earlier call has read."""
        for region, entries in self.differing():
            if region.read_only:
                found = [f"the read-only disk {region.name!r} has other contents"]
                raise compatibility.refusal(self.point, found)
            entries = maps.select(entries, ~self._checked[entries["unit"]])
            for units, rows in self.history.read(self.shape, region, entries):
                if sum(data.size for data in self._held) + rows.nbytes <= HELD_SIZE:
                    self._held.append(Data(region, units, rows))
                    self._is_held[self.shape.spans[region]][units] = True
            self._checked[entries["unit"]] = True

    def changes(self) -> Iterator[Data | Zeroes]:
        # A unit that has come to be equal since is written too, which does no harm.
        yield from self._held
        for region, entries in self.differing():
            zeroes = entries["unit"][entries["length"] == 0].astype(np.int64)
            if len(zeroes):
                yield Zeroes.of(region, zeroes - self.shape.spans[region].start)
            entries = maps.select(entries, ~self._is_held[entries["unit"]])
            for units, rows in self.history.read(self.shape, region, entries):
                yield Data(region, units, rows)
