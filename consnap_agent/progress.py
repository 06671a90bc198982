"""How a protection is getting on, for its terminal and for `consnap status`."""

import collections
import contextlib
import dataclasses
import statistics
import time
from typing import Self

from consnap_agent.engines.base import Data, FineEvent, Patches, Zeroes
from consnap_agent.machine import Instant
from consnap_agent.store import documents, names
from consnap_agent.store.backend import Backend
from consnap_agent.store.records import Point
from consnap_agent.units import MILLISECOND, SECOND

_WINDOW = 50


@dataclasses.dataclass
class Progress:
    """Times are in nanoseconds. Averages cover the latest points."""

    interval: int = 0
    points: int = 0
    late: int = 0
    abandoned: int = 0
    pause: int = 0
    achieved_interval: int = 0
    write_rate: int = 0
    store_size: int = 0
    # Why points are not coming as they should; empty when they are.
    trouble: str = ""
    # The latest news of the engine, of reclamation or of a rewind
    notice: str = ""
    address: str = ""
    engine: str = ""
    retention: str = ""
    max_size: int = 0
    epoch_bytes_done: int = 0
    epoch_bytes: int = 0
    updated_at: int = 0
    # The trouble's `Cause`, and how long points have not come
    cause: str = ""
    troubled_for: int = 0
    # Why points come late, and its `Cause`; empty unless `is_behind`
    delay: str = ""
    delay_cause: str = ""
    # How the cap cuts the retention short, if it does
    shortfall: str = ""
    # About the size that the store needs for a point that is waiting for room
    wanted_room: int = 0
    # False from a release that would fail on a request for one
    knows_instant_rewinds: bool = False

    def is_behind(self) -> bool:
        """Short intervals jitter, so they may stretch to twice their length. Others a quarter."""
        leeway = min(self.interval, max(self.interval // 4, 5 * SECOND))
        return self.achieved_interval > max(self.interval + leeway, SECOND // 4)

    def is_stale(self) -> bool:
        return abs(time.time_ns() - self.updated_at) > 5 * SECOND

    def publish(self, backend: Backend) -> None:
        self.updated_at = time.time_ns()
        # A full store shows in `status` as news that has gone stale.
        with contextlib.suppress(OSError):
            backend.replace(names.STATUS, documents.encode(vars(self)), durable=False)

    @classmethod
    def read(cls, backend: Backend) -> Self:
        """What is missing or damaged reads as its default."""
        value, defaults = documents.read_single(backend, names.STATUS) or {}, vars(cls())
        return cls(
            **{k: v for k, v in value.items() if k in defaults and type(v) is type(defaults[k])}
        )


class Meter:
    """Keeps a Progress up to date."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._recent: collections.deque[Point] = collections.deque(maxlen=_WINDOW)

    def restart(self) -> None:
        self._recent.clear()
        self._progress.achieved_interval = 0

    def count_event(self, event: FineEvent) -> None:
        progress = self._progress
        if isinstance(event, Instant):
            progress.epoch_bytes_done, progress.epoch_bytes = 0, event.pending_bytes
        elif isinstance(event, Data | Patches | Zeroes):
            progress.epoch_bytes_done += event.size

    def count_point(self, point: Point) -> None:
        progress, recent = self._progress, self._recent
        # A run's first point reads the whole VM, and says nothing of the pace.
        if progress.points == 1:
            recent.clear()
        recent.append(point)
        progress.points += 1
        progress.store_size += point.stored_bytes
        progress.epoch_bytes_done = progress.epoch_bytes = 0
        progress.pause = int(statistics.median(p.pause_ms for p in recent) * MILLISECOND)
        if span := point.clock - recent[0].clock:
            progress.achieved_interval = span // (len(recent) - 1)
            written = sum(p.stored_bytes for p in recent) - recent[0].stored_bytes
            progress.write_rate = written * SECOND // span
