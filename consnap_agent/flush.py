"""The paper's flush speed controller (its pseudo-code 1)."""

import enum
import time
from collections.abc import Callable

from consnap_agent.units import MIB, MILLISECOND, SECOND

# Asking QEMU more often would cost more than the answer is worth.
_SAMPLE_PERIOD = 100 * MILLISECOND
# A guest that is being crowded out shows a lower rate than it wants. Given only that, it would
# never get its share back.
_HEADROOM = 1.25


class FlushMode(enum.StrEnum):
    ADAPTIVE = "adaptive"
    FIXED = "fixed"
    OFF = "off"


class FlushController:
    """Spaces slices out, so that they and the guest's own I/O stay within one allowance.

    It never sleeps. It keeps the time at which the next slice is due, and the caller holds back
    the active save thread, or the next epoch, until then.
    """

    def __init__(
        self,
        mode: FlushMode = FlushMode.OFF,
        io_limit: int = 0,
        *,
        slice_size: int = MIB,
        floor: float = 0.05,
        clock: Callable[[], int] = time.monotonic_ns,
    ) -> None:
        self.mode = mode
        self.due = 0
        self.io_limit = io_limit
        self._slice_size = slice_size
        self._floor = floor
        self._clock = clock
        self._slice_bytes = 0
        self._slice_start = 0
        self._sample: tuple[int, int] | None = None
        self._guest_rate = self._undisturbed_rate = 0.0

    def set_allowance(self, mode: FlushMode, io_limit: int) -> None:
        """What is still owed under the old allowance is forgiven."""
        if (mode, io_limit) != (self.mode, self.io_limit):
            self.mode, self.io_limit = mode, io_limit
            self.due = self._slice_bytes = 0

    def observe_guest(self, total_io_bytes: Callable[[], int]) -> None:
        """Update R_VM from the guest's running total, if it is needed and stale."""
        now = self._clock()
        if self.mode != FlushMode.ADAPTIVE or (
            self._sample and now - self._sample[0] < _SAMPLE_PERIOD
        ):
            return
        total = total_io_bytes()
        if self._sample:
            then, before = self._sample
            # The total falls when a disk is unplugged.
            rate = max(total - before, 0) * SECOND / (now - then)
            # Slices that the guest's writes force out early slow it down. So what it wants shows
            # only between epochs, or over a suspension that has run its course.
            if now >= self.due and (then < self.due or not self._slice_bytes):
                self._undisturbed_rate = rate
            self._guest_rate = max(rate, self._undisturbed_rate)
        self._sample = (now, total)

    @property
    def available_rate(self) -> float:
        """R_available. The floor keeps points coming when the guest uses the whole allowance."""
        return max(self.io_limit - _HEADROOM * self._guest_rate, self.io_limit * self._floor)

    def add(self, size: int, started: int) -> bool:
        """Count a write that began at `started`. Return whether the slice is now full."""
        if self.mode == FlushMode.OFF:
            return False
        if not self._slice_bytes:
            self._slice_start = started
        self._slice_bytes += size
        return self._slice_bytes >= self._slice_size

    def end_slice(self) -> int:
        """Close the slice, which has been flushed, and return T_suspend in nanoseconds."""
        if self._slice_bytes:
            total = int(self._slice_bytes * SECOND / self.available_rate)
            self.due = max(self.due, self._slice_start) + total
            self._slice_bytes = 0
        return max(self.due - self._clock(), 0)
