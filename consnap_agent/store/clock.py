"""The history's clock: the wall clock less its steps, so that no step can age a point."""

import time
from pathlib import Path

from consnap_agent.errors import Damaged
from consnap_agent.store import documents, names
from consnap_agent.store.backend import Backend
from consnap_agent.store.records import Point
from consnap_agent.units import SECOND

# Less than this is the jitter of reading two clocks, or too little to matter.
_STEP = SECOND // 2


def boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def boot_wall_time() -> int:
    """When the host started, by the wall clock as it is now. Only a step moves this."""
    samples = (time.time_ns() - time.clock_gettime_ns(time.CLOCK_BOOTTIME) for _ in range(3))
    return max(samples)


class HistoryClock:
    """Time without a writer counts only if the host stayed up, for only then is it known."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._boot_id = boot_id()
        try:
            self._saved = documents.read(backend, names.CLOCK) or {}
        except Damaged:
            self._saved = {}

    def reading(self, taken_at: int, previous: Point | None) -> int:
        """Return the clock's reading for a point taken just now."""
        boot = boot_wall_time()
        offset = previous.clock - previous.taken_at if previous else 0
        origin = self._saved.get("origin") if self._saved.get("boot") == self._boot_id else None

        if not isinstance(origin, int) or abs(origin) > 2**62:
            if previous:
                offset = previous.clock - taken_at
            self._saved = {"boot": self._boot_id, "origin": boot + offset}
            documents.write(self._backend, names.CLOCK, self._saved)
        elif abs(origin - boot - offset) > _STEP:
            offset = origin - boot
        return max(taken_at + offset, previous.clock + 1 if previous else 0)
