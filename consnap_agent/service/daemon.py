"""Running as a daemon: loops in native threads, beside RPC servers."""

import signal
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

from oslo_config import cfg
from oslo_log import log
from oslo_service import systemd

from consnap_agent.errors import ConSnapError

LOG = log.getLogger(__name__)


class Loop:
    """Repeats a step, whatever it raises. Unlike oslo's looping calls, it can be woken."""

    def __init__(self, name: str, step: Callable[[], None], seconds: float) -> None:
        self._name, self._step, self._seconds = name, step, seconds
        self._woken, self._stopped = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def _run(self) -> None:
        last_failure = ""
        while not self._stopped.is_set():
            self._woken.clear()
            try:
                self._step()
                last_failure = ""
            except Exception as error:
                # An outage is logged once, not at every step.
                if repr(error) != last_failure:
                    expected = isinstance(error, ConSnapError | OSError)
                    LOG.error("%s failed: %s", self._name, str(error), exc_info=not expected)
                last_failure = repr(error)
            self._woken.wait(self._seconds)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        self._woken.set()

    def stop(self) -> None:
        self._stopped.set()
        self._woken.set()
        self._thread.join(5)


def _end(servers: Sequence[Any]) -> None:
    for server in servers:
        server.stop()
        server.wait()


def serve(servers: Sequence[Any], loops: Sequence[Loop]) -> None:
    """Return on SIGTERM or SIGINT. The loops run even while the broker is away."""
    ended = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, frame: ended.set())
    for loop in loops:
        loop.start()
    for server in servers:
        threading.Thread(target=server.start, daemon=True).start()
    systemd.notify_once()
    LOG.info("Started")

    ended.wait()
    ending = threading.Thread(target=_end, args=[servers], daemon=True)
    ending.start()
    for loop in loops:
        loop.stop()
    ending.join(30)


def begin_log(config: cfg.ConfigOpts, warnings: Sequence[str]) -> None:
    log.setup(config, "consnap")
    for warning in warnings:
        LOG.warning("%s", warning)


def run(main: Callable[[], None]) -> None:
    """Turn an expected failure into one line."""
    try:
        main()
    except (ConSnapError, OSError, cfg.Error) as error:
        sys.exit(f"{sys.argv[0].rpartition('/')[2]}: {error}")
