"""The paper's timer controller: when each epoch starts."""

import time
from collections.abc import Callable
from typing import NamedTuple


class Start(NamedTuple):
    at: int
    late: bool


class Timer:
    """Ticks on a fixed grid, so that lateness never adds up.

    The caller asks for the next start when an epoch has ended, so epochs cannot overlap. One that
    overruns makes the next late: that starts at once, and the missed ticks are not made up.
    """

    def __init__(self, interval: int, clock: Callable[[], int] = time.monotonic_ns) -> None:
        self._interval = interval
        self._clock = clock
        self.restart()

    def restart(self) -> None:
        """Lay the grid from now, as an epoch starts."""
        self._tick = self._clock()

    def next_start(self, not_before: int = 0) -> Start:
        earliest = max(self._clock(), not_before)
        self._tick += self._interval
        if earliest <= self._tick:
            return Start(self._tick, late=False)
        self._tick = earliest - (earliest - self._tick) % self._interval
        return Start(earliest, late=True)
