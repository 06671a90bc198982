"""The point that a rewind goes to, and what of it differs from the VM."""

from collections.abc import Iterator

import numpy as np

from consnap_agent.engines.base import Data, Zeroes
from consnap_agent.machine import DEVICES, Region
from consnap_agent.restore import compatibility
from consnap_agent.store import maps, pages
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries


class Destination:
    def __init__(self, history: History, point_id: int) -> None:
        self.history = history
        self.point = history.point(point_id)
        self.shape = history.shape(self.point)
        self.state = history.state(self.point)
        self.devices = history.devices(self.point, self.state)
        self._checked = np.zeros(len(self.state), np.bool_)

    def differing(self, hashes: pages.Hashes) -> Iterator[tuple[Region, Entries]]:
        """Yield, for each region, the point's entries of the units that differ from `hashes`."""
        wanted = self.state["hash"]
        for region, span in self.shape.spans.items():
            if region != DEVICES:
                unequal = wanted[span] != hashes[span]
                units = np.flatnonzero(unequal[:, 0] | unequal[:, 1]) + span.start
                entries = maps.select(self.state, units)
                entries["unit"] = units
                if len(entries):
                    yield region, entries

    def check(self, hashes: pages.Hashes) -> None:
        """Read back what would be written, less what an earlier call has read."""
        for region, entries in self.differing(hashes):
            if region.read_only:
                found = [f"the read-only disk {region.name!r} has other contents"]
                raise compatibility.refusal(self.point, found)
            entries = maps.select(entries, ~self._checked[entries["unit"]])
            for _ in self.history.read(self.shape, region, entries):
                pass
            self._checked[entries["unit"]] = True

    def changes(self, hashes: pages.Hashes) -> Iterator[Data | Zeroes]:
        for region, entries in self.differing(hashes):
            zeroes = entries["unit"][entries["length"] == 0].astype(np.int64)
            if len(zeroes):
                starts = np.flatnonzero(np.r_[True, np.diff(zeroes) != 1])
                firsts = zeroes[starts] - self.shape.spans[region].start
                yield Zeroes(region, np.c_[firsts, np.diff(np.r_[starts, len(zeroes)])])
            for units, rows in self.history.read(self.shape, region, entries):
                yield Data(region, units, rows)
