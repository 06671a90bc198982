"""When the next epoch starts: at the timer's tick, or after a back-off."""

import time
from collections.abc import Callable

from consnap_agent.errors import Cause
from consnap_agent.timer import Timer
from consnap_agent.units import MILLISECOND, MINUTE, SECOND

# These pass by themselves, and soon as a rule.
PASSING = frozenset({Cause.BUSY, Cause.LAYOUT_CHANGED})
_PASSING_BACKOFF = 50 * MILLISECOND, 2 * SECOND
# Epochs that keep failing late cost the guest and the store, so they are spaced out further.
_FAILURE_BACKOFF = 100 * MILLISECOND, 8 * SECOND
# However long the interval, a failure costs no more of it than this.
_LONGEST_WAIT = MINUTE


class Schedule:
    """`due` is on the monotonic clock."""

    def __init__(
        self, interval: int, phase: float = 0, clock: Callable[[], int] = time.monotonic_ns
    ) -> None:
        self._interval, self._clock = interval, clock
        self._timer = Timer(interval, clock, phase)
        self._failures = 0
        self.due = clock()

    def restart(self) -> None:
        """An epoch is due now."""
        self._timer.restart()
        self.due, self._failures = self._clock(), 0

    def succeeded(self, not_before: int = 0) -> bool:
        """Return whether a point is late: this one for its failures, or else the next."""
        if was_held_up := self._failures > 0:
            self._timer.restart()
        self._failures = 0
        self.due, is_late = self._timer.next_start(not_before)
        return was_held_up or is_late

    def failed(self, cause: Cause, not_before: int = 0) -> None:
        first, last = _PASSING_BACKOFF if cause in PASSING else _FAILURE_BACKOFF
        wait = min(first << min(self._failures, 10), last)
        if cause == Cause.STORAGE_QUOTA:
            # Only the store's size is looked at, until there is room.
            wait = min(wait, SECOND)
        elif cause not in PASSING:
            wait = max(wait, min(self._interval, _LONGEST_WAIT))
        self._failures += 1
        self.due = max(self._clock() + wait, not_before)
