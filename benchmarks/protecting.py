"""Running ConSnap, or the paper's baseline, on a guest; and checking what it has stored."""

import atexit
import contextlib
import dataclasses
import functools
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import workloads
from consnap_agent.keys.key_file import KeyFile
from consnap_agent.machine import PAGE_SIZE
from consnap_agent.store.records import Point
from consnap_agent.store.verify import verify
from tests import released
from tests.functional import rig
from tests.guest.vm import CONSNAP, PATIENCE, ROOT, Vm, wait_for

CONSNAP_METHOD = "ConSnap"
BASELINE = "incremental stop-and-copy"
RELEASED = "the last release"


@functools.cache
def _released_command() -> list[str]:
    """Its agent, on today's QEMU, which gives it what the released one would."""
    stack = contextlib.ExitStack()
    atexit.register(stack.close)
    return released.install(stack.enter_context(released.source()))


@dataclasses.dataclass
class Run:
    store: Path
    process: subprocess.Popen[bytes]
    # The points up to this id do not count.
    mark: int
    key: Path | None = None

    def points(self) -> list[Point]:
        if not (store := rig.open_store(self.store, self.key and KeyFile(self.key))).exists():
            return []
        with store.reading() as history:
            return list(history.catalog.points(after=self.mark))

    def wait_for(self, count: int) -> list[Point]:
        """Looks seldom, so as to take little from what is being measured."""
        deadline = time.monotonic() + 2 * PATIENCE
        while len(points := self.points()) < count:
            assert self.process.poll() is None, f"{self.process.args} has ended"
            assert time.monotonic() < deadline, f"no points: {rig.status(self.store)['reason']}"
            time.sleep(0.2)
        return points

    def stop(self) -> None:
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0

    def skip(self, count: int) -> None:
        self.mark = self.wait_for(count)[-1].id


@contextlib.contextmanager
def protected(
    vm: Vm,
    store: Path,
    interval: str,
    *options: str,
    method: str = CONSNAP_METHOD,
    skip: int = 2,
    key: Path | None = None,
) -> Iterator[Run]:
    """Yields once `skip` points have passed. Changes stay tracked afterwards, until `release`."""
    address = ["--qmp", vm.qmp_path, "--store", store, *([f"--key-file={key}"] if key else [])]
    program = _released_command() if method == RELEASED else [CONSNAP]
    command = [*program, "protect", *address, "--interval", interval, *options]
    if method == BASELINE:
        command = [sys.executable, "-m", "benchmarks.stop_and_copy", vm.qmp_path, store, interval]
    mark = rig.newest_id(store)
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            run = Run(store, process, mark, key)
            if skip:
                run.skip(skip)
            yield run
        finally:
            process.kill()
    wait_for(lambda: not vm.qmp("query-consnap")["attached"], "the engine to notice")
    vm.qmp("cont")


def release(vm: Vm) -> None:
    """Leave the guest as if it had never been protected."""
    vm.qmp("consnap-detach")
    assert not vm.qmp("query-consnap")["tracking"]


def first_point(vm: Vm, store: Path) -> Point:
    assert not store.exists()
    rig.consnap("protect", "--qmp", vm.qmp_path, "--store", store, "--count", 1, "--linger", "0s")
    return rig.record(store, 1)


def changed_bytes(point: Point) -> int:
    return point.ram_pages * PAGE_SIZE + point.disk_bytes


def intervals_ms(points: list[Point]) -> list[float]:
    return list(np.diff([point.taken_at for point in points]) / 1e6)


def check_store(name: str, vm: Vm, store: Path) -> None:
    """Read every point back, and see the workload go on from the newest on Debian's QEMU."""
    vm.qmp("stop")
    report = verify(rig.open_store(store))
    assert report.points and not report.damaged_points and not report.problems, report
    with rig.restored(vm, store) as copy:
        workloads.check(name, copy, restored=True)
    vm.qmp("cont")
