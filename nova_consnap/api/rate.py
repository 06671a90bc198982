"""Limiting each caller's rate of requests."""

import threading
import time
from collections.abc import Callable

_PRUNE_FROM = 10_000


class RateLimiter:
    """A leaky bucket for each caller, kept as the time at which it will be empty."""

    def __init__(
        self, rate: float, burst: int, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._cost, self._depth, self._clock = 1 / rate, burst / rate, clock
        self._empty_at: dict[str, float] = {}
        self._prune_from = _PRUNE_FROM
        self._lock = threading.Lock()

    def admit(self, caller: str) -> float:
        """Count a request and return 0, or return the seconds until one would be admitted."""
        with self._lock:
            now = self._clock()
            level = max(self._empty_at.get(caller, now) - now, 0) + self._cost
            if (excess := round(level - self._depth, 6)) > 0:
                return excess
            self._empty_at[caller] = now + level
            if len(self._empty_at) > self._prune_from:
                self._empty_at = {key: at for key, at in self._empty_at.items() if at > now}
                self._prune_from = max(2 * len(self._empty_at), _PRUNE_FROM)
            return 0
