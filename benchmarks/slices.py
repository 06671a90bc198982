"""Two sets of processes take turns on the host, so quickly that both meet the same noise."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterable, Iterator

SLICE_MS = 100
_SLICE = SLICE_MS / 1000
# A lone protection ticks on multiples of the monotonic clock. Its slice begins just before.
_LEAD = 0.002


class Side:
    def __init__(self, *pids: int) -> None:
        self._pids = pids
        # The seconds of its past slices, and when the present one began
        self._run: tuple[float, float | None] = (0, None)

    def clock(self) -> float:
        """The seconds for which it has been let run."""
        past, since = self._run
        return past if since is None else past + time.monotonic() - since

    def go(self) -> None:
        self._run = (self.clock(), time.monotonic())
        self._send(signal.SIGCONT)

    def stop(self) -> None:
        self._send(signal.SIGSTOP)
        self._run = (self.clock(), None)

    def _send(self, number: int) -> None:
        for pid in self._pids:
            os.kill(pid, number)


def interval_to_ask(interval_ms: int) -> int:
    """What gives that interval on a side's own clock. Timers run on while it is stopped."""
    return interval_ms if interval_ms < SLICE_MS else 2 * interval_ms


def _slices(done: threading.Event) -> Iterable[int]:
    while True:
        now = time.monotonic() + _LEAD
        yield int(now / _SLICE)
        if done.wait(_SLICE - (time.monotonic() + _LEAD) % _SLICE):
            return


@contextlib.contextmanager
def alternating(*sides: Side) -> Iterator[None]:
    """The first side has the slices that begin at a protection's ticks."""
    done = threading.Event()

    def switch() -> None:
        for number in _slices(done):
            sides[1 - number % 2].stop()
            sides[number % 2].go()

    thread = threading.Thread(target=switch)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        for side in sides:
            side.go()
