"""Keeping a worker running for each protected VM."""

import contextlib
import dataclasses
import math
import os
import subprocess
import time
from collections.abc import Callable, Container, Mapping

from oslo_log import log

from consnap_agent.errors import Cause, ConSnapError, StoreInUse
from consnap_agent.lines import Lines
from consnap_agent.progress import Progress
from consnap_agent.service import worker
from consnap_agent.service.children import Setup
from consnap_agent.service.messages import Assignment, fingerprint_of

LOG = log.getLogger(__name__)

_MAX_BACKOFF_SECONDS = 60
# Long enough to finish a rewind
_ENDING_SECONDS = 120


@dataclasses.dataclass(frozen=True)
class Wanted:
    assignment: Assignment
    domain_id: int
    pace: worker.Pace


def _interval(wanted: Wanted | None) -> int | None:
    return wanted.pace["interval"] if wanted else None


def _subject(wanted: Wanted | None) -> tuple[int, list[str], bool] | None:
    """What a worker is given once, as it attaches."""
    if not wanted:
        return None
    assignment = wanted.assignment
    return wanted.domain_id, assignment["details"].get("unshared", []), "key" in assignment


class Worker:
    """One store's worker, through its restarts."""

    def __init__(self, setup: Setup, store: str) -> None:
        self.progress: Progress | None = None
        self.heard_at = 0.0
        self.failure = ""
        self.cause = Cause.OTHER
        self._setup, self._store, self._logged_cause = setup, store, ""
        self._process: subprocess.Popen[bytes] | None = None
        self._running: Wanted | None = None
        self._failures, self._start_at, self._kill_at = 0, 0.0, math.inf

    @property
    def is_alive(self) -> bool:
        return self._process is not None

    def _fail(self, failure: str, cause: Cause) -> None:
        if failure != self.failure:
            LOG.warning("The worker of %s failed: %s", self._store, failure)
        self.failure, self.cause = failure, cause

    def _back_off(self) -> None:
        self._start_at = time.monotonic() + min(2**self._failures - 1, _MAX_BACKOFF_SECONDS)
        self._failures += 1

    def _start(self, wanted: Wanted) -> None:
        self._running = wanted
        try:
            if not self._setup.pool.claim(wanted.assignment):
                raise StoreInUse("another host has taken the history over")
            job = {"store": self._store, "server_id": wanted.assignment["server_id"]}
            job["key"] = fingerprint_of(wanted.assignment)
            unshared = wanted.assignment["details"].get("unshared", [])
            process = self._process = self._setup.start(
                worker.__name__,
                job | {"pace": wanted.pace, "unshared": unshared},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        except (ConSnapError, OSError) as error:
            self._fail(str(error), Cause.of(error))
            self._back_off()
            return
        assert process.stdin and process.stdout
        os.set_blocking(process.stdin.fileno(), False)
        self._lines = Lines(process.stdout.fileno(), process.stdin.fileno())
        self._kill_at, self.heard_at = math.inf, time.monotonic()
        LOG.info("Started worker %d for %s", process.pid, self._store)

    def _hear(self, progress: Progress) -> None:
        # The tenant gets a shortened reason, and may be told to ask the operator.
        if progress.cause and progress.cause != self._logged_cause:
            self._logged_cause = progress.cause
            LOG.info("No point of %s was taken: %s", self._store, progress.trouble)
        self.progress = progress
        if progress.points or progress.trouble:
            self.failure = ""
        if progress.points:
            self._failures = 0

    def _listen(self, process: subprocess.Popen[bytes]) -> None:
        try:
            while messages := self._lines.receive():
                self.heard_at = time.monotonic()
                for message in messages:
                    if "progress" in message:
                        self._hear(Progress(**message["progress"]))
                    else:
                        self._fail(message["error"], Cause.named(message["cause"]))
        except EOFError:
            with process:
                if process.wait() and not self.failure:
                    self._fail(f"the worker ended with status {process.returncode}", Cause.OTHER)
            self._process = self.progress = None
            self._back_off()

    def end(self, *, for_good: bool = False) -> None:
        if self._process and self._process.stdin and self._kill_at == math.inf:
            if for_good and self._running:
                with contextlib.suppress(BlockingIOError, BrokenPipeError):
                    self._lines.send(pace=self._running.pace, is_over=True)
            self._process.stdin.close()
            self._kill_at = time.monotonic() + _ENDING_SECONDS

    def supervise(self, wanted: Wanted | None, may_start: Callable[[Wanted], bool]) -> None:
        if self._process:
            self._listen(self._process)
        same_vm = wanted and _subject(wanted) == _subject(self._running)
        if not self._process:
            # Another interval may be one that the engine can hold.
            if not same_vm or _interval(wanted) != _interval(self._running):
                self.failure, self._failures, self._start_at = "", 0, 0
            if wanted and time.monotonic() >= self._start_at and may_start(wanted):
                self._start(wanted)
        elif not same_vm or self._kill_at < math.inf:
            self.end()
            if time.monotonic() > self._kill_at:
                self._process.kill()
        elif wanted and self._running and wanted.pace != self._running.pace:
            with contextlib.suppress(BlockingIOError, BrokenPipeError):
                self._lines.send(pace=wanted.pace)
                self._running = wanted


class Workers:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.by_store: dict[str, Worker] = {}

    def supervise(self, wanted: Mapping[str, Wanted], may_start: Callable[[Wanted], bool]) -> None:
        workers = self.by_store | {
            store: Worker(self._setup, store) for store in wanted.keys() - self.by_store.keys()
        }
        for store, each in workers.items():
            each.supervise(wanted.get(store), may_start)
        # Replaced whole, for other threads read it.
        self.by_store = {s: each for s, each in workers.items() if each.is_alive or s in wanted}

    def end_all_but(self, stores: Container[str]) -> None:
        """No later worker will go on from the others."""
        for store, each in self.by_store.items():
            if store not in stores:
                each.end(for_good=True)

    def end(self) -> None:
        """Return when all have ended."""
        while self.by_store:
            self.supervise({}, lambda wanted: False)
            time.sleep(0.05)
