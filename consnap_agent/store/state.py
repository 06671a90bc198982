"""A point's state: the entry of every unit."""

from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from consnap_agent.datapath.base import Mask
from consnap_agent.machine import Indexes
from consnap_agent.store import maps
from consnap_agent.store.maps import Entries
from consnap_agent.store.sparse import Sparse

_STEP = 2**20


class State(Sparse):
    """`array` is indexed by unit. The entry of a unit that never had data is all zeroes."""

    def __init__(self, units: int = 0) -> None:
        super().__init__(units, maps.ENTRY)

    @classmethod
    def of(cls, array: Entries) -> Self:
        """Copy an entry for every unit."""
        state, units = cls(len(array)), np.flatnonzero(array["position"])
        maps.put(state.array, units, maps.select(array, units))
        state.mark(units)
        return state

    def apply(self, entries: Entries) -> None:
        maps.apply(self.array, entries)
        self.mark(entries["unit"])

    def copy_from(self, other: "State", within: slice, start: int) -> None:
        """Take over the entries of some of its units, the first of which becomes `start`."""
        for entries in other.parts(within):
            entries["unit"] = entries["unit"].astype(np.int64) + start - within.start
            self.apply(entries)

    def parts(self, within: slice = slice(None)) -> Iterator[Entries]:
        """Yield the entries that have data, in order, and a bounded number at a time."""
        for span in self.spans(within):
            yield maps.with_data(self.array[span])

    def where(self, test: Callable[[Entries], Mask], within: slice = slice(None)) -> Entries:
        """Return the entries that pass, in order. One of all zeroes must not."""
        views = [self.array[span] for span in self.spans(within)]
        masks = [test(view) for view in views]
        # Filled in place: joining the parts would take twice the memory.
        found, filled = maps.empty(sum(map(np.count_nonzero, masks))), 0
        for view, mask in zip(views, masks, strict=True):
            part = maps.select(view, mask)
            maps.put(found, slice(filled, filled := filled + len(part)), part)
        return found

    def with_data(self, within: slice = slice(None)) -> Entries:
        return self.where(lambda entries: entries["length"] > 0, within)

    def without_data(self, within: slice) -> Iterator[Indexes]:
        """Yield the units that hold zeroes, in order, and a bounded number at a time."""
        for start in range(within.start, within.stop, _STEP):
            part = slice(start, min(start + _STEP, within.stop))
            is_zero = np.ones(part.stop - start, np.bool_)
            for span in self.spans(part):
                is_zero[span.start - start : span.stop - start] = self.array["length"][span] == 0
            yield np.flatnonzero(is_zero) + start
