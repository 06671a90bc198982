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

    def __init__(
        self, interval: int, clock: Callable[[], int] = time.monotonic_ns, phase: float = 0
    ) -> None:
        """`phase` is the share of an interval by which the ticks follow the clock's multiples."""
        self._offset = int(phase * interval)
        self._interval = interval
        self._clock = clock
        self.restart()

    def restart(self) -> None:
        """An epoch starts now, between two ticks."""
        now = self._clock()
        self._tick = now - (now - self._offset) % self._interval

    def next_start(self, not_before: int = 0) -> Start:
        earliest = max(self._clock(), not_before)
        self._tick += self._interval
        if earliest <= self._tick:
            return Start(self._tick, late=False)
        self._tick = earliest - (earliest - self._tick) % self._interval
        return Start(earliest, late=True)
