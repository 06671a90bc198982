"""Which units have changed lately, so that most maps are made without a scan of the state."""

import numpy as np
import numpy.typing as npt

from consnap_agent.store.records import Point

Units = npt.NDArray[np.uint32]

# What is remembered of all links together, and of the next point
_MAX_UNITS = 2**20


class ChangeLog:
    """It may forget at any time, for a scan finds the same."""

    def __init__(self) -> None:
        self._links: dict[int, Units] = {}
        self._pending: list[Units] = []
        self._pending_count = 0

    def add(self, units: Units) -> None:
        self._pending_count += len(units)
        if self._pending_count <= _MAX_UNITS:
            self._pending.append(units.copy())

    def since(self, base: Point, chain: list[Point]) -> Units | None:
        """Return the units that have changed since one of the chain's links, in order."""
        later = [link.id for link in chain if link.id > base.id]
        if self._pending_count > _MAX_UNITS or not self._links.keys() >= set(later):
            return None
        units = np.concatenate(
            [np.empty(0, np.uint32), *self._pending, *(self._links[link] for link in later)]
        )
        units.sort()
        is_first = np.ones(len(units), np.bool_)
        is_first[1:] = units[1:] != units[:-1]
        return units[is_first]

    def commit(self, chain: list[Point], units: Units) -> None:
        """`units` are those of the map of the chain's last link."""
        links = {link.id: self._links[link.id] for link in chain if link.id in self._links}
        if chain[-1].base and len(units) + sum(map(len, links.values())) <= _MAX_UNITS:
            links[chain[-1].id] = units.copy()
        self._links, self._pending, self._pending_count = links, [], 0
