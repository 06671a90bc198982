"""What the guest loses at each interval: the paper's figure 12, carried on to 20 ms."""

import dataclasses
import math
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks import protecting, slices, workloads
from benchmarks.protecting import BASELINE, CONSNAP_METHOD, protected
from benchmarks.results import Effort, Figure, Panel, Results, Row, Spread
from tests.guest.vm import Vm

_TARGETS = {1000: 3, 100: 8}
# Half the width of the 95% interval: in points, or for a large slowdown as a share of it
_PRECISION, _RELATIVE_PRECISION = 3, 0.1
_PAIRS_IN_A_TURN, _MAX_PAIRS = 10, 200
# An emulated guest gets faster until it has translated all of the compiler.
_WARMING_UP_SECONDS = 15
# Standard errors to each side, for 95% from 20 pairs on
_T = 2.09


@dataclasses.dataclass
class _Pairs:
    # Of each pair, the logarithm of the protected guest's time over the other's
    logs: list[float] = dataclasses.field(default_factory=list)
    points: int = 0
    protected_seconds: float = 0

    def _in_percent(self, *logs: float) -> Spread:
        estimate, low, high = (100 * math.expm1(log) for log in logs)
        return Spread(estimate, low, high, len(self.logs))

    def mean(self) -> Spread:
        mean, error = np.mean(self.logs), _T * np.std(self.logs, ddof=1) / math.sqrt(len(self.logs))
        return self._in_percent(*(mean + side * error for side in (0, -1, 1)))

    def median(self) -> Spread:
        """Its interval goes by rank, so a rare stall of the host's disk does not widen it."""
        ordered, count = sorted(self.logs), len(self.logs)
        outside = int((count - _T * math.sqrt(count)) / 2)
        return self._in_percent(float(np.median(ordered)), ordered[outside], ordered[-1 - outside])

    def is_precise(self) -> bool:
        found = self.median()
        widest = max(found.high - found.median, found.median - found.low)
        return widest <= max(_PRECISION, _RELATIVE_PRECISION * found.median)


def compile_rate(vm: Vm, seconds: float) -> float:
    """Timed by the host, for the guest's clock stands still in a stock pause."""
    started, jobs = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - started) < seconds:
        vm.run(workloads.in_programs(workloads.COMPILE_JOB))
        jobs += 1
    return jobs / elapsed


def _compile_time(vm: Vm, side: slices.Side) -> float:
    started = side.clock()
    vm.run(workloads.in_programs(workloads.COMPILE_JOB))
    return side.clock() - started


def _add_turn(pairs: _Pairs, vm: Vm, other: Vm, method: str, interval: int) -> None:
    asked = f"{slices.interval_to_ask(interval)}ms"
    with protected(vm, vm.folder / "store", asked, method=method, skip=1) as run:
        sides = slices.Side(vm.process.pid, run.process.pid), slices.Side(other.process.pid)
        with slices.alternating(*sides), ThreadPoolExecutor() as threads:
            # The first pair warms both up.
            list(threads.map(_compile_time, (vm, other), sides))
            started, since = sides[0].clock(), time.time_ns()
            for _ in range(_PAIRS_IN_A_TURN):
                with_points, without = threads.map(_compile_time, (vm, other), sides)
                pairs.logs.append(math.log(with_points / without))
            pairs.protected_seconds += sides[0].clock() - started
            until = time.time_ns()
        pairs.points += sum(since <= point.taken_at < until for point in run.points())
    protecting.release(vm)


def _measure(one: Vm, two: Vm, method: str, interval: int, most: int) -> _Pairs:
    """The guests swap roles, so that one that is a little faster favours neither."""
    pairs = _Pairs()
    while not pairs.logs or (len(pairs.logs) < most and not pairs.is_precise()):
        _add_turn(pairs, one, two, method, interval)
        _add_turn(pairs, two, one, method, interval)
        so_far = f"{len(pairs.logs)} pairs, median {pairs.median()}, mean {pairs.mean()}"
        print(f"{method} at {interval} ms: {so_far}", file=sys.stderr)
    return pairs


def _download_rate(seconds: float) -> float:
    before = workloads.file_server().sent_bytes
    time.sleep(seconds)
    return (workloads.file_server().sent_bytes - before) / seconds


def _add_download(panel: Panel, vm: Vm) -> None:
    """Each protected run is set against the mean of the unprotected runs before and after it."""
    before = _download_rate(2)
    for repeat, interval in enumerate((20, 100, 1000) * 3):
        rates = {}
        for method in (CONSNAP_METHOD, BASELINE)[:: -1 if repeat % 2 else 1]:
            with protected(vm, vm.folder / "store", f"{interval}ms", method=method, skip=1):
                rates[method] = _download_rate(2)
        protecting.release(vm)
        unprotected = (before + (before := _download_rate(2))) / 2
        for method, rate in rates.items():
            panel.add(method, interval, 100 * (unprotected / rate - 1))


def run(effort: Effort) -> Results:
    compiling, downloading = (
        Panel(f"{name}: extra time, %", "interval, ms", "x") for name in ("compile", "download")
    )
    rows: Results = []
    with (
        workloads.programs_guest(effort.folder / "one") as one,
        workloads.programs_guest(effort.folder / "two") as two,
    ):
        for vm in (one, two):
            # Each core of a virtual host has moods of its own.
            (vcpu,) = vm.qmp("query-cpus-fast")
            os.sched_setaffinity(vcpu["thread-id"], [max(os.sched_getaffinity(0))])
            compile_rate(vm, _WARMING_UP_SECONDS)
        for interval in effort.choose((1000, 100, 50, 20), (100,)):
            has_baseline = interval in _TARGETS and not effort.quick
            for method in (CONSNAP_METHOD, BASELINE)[: 1 + has_baseline]:
                pairs = _measure(one, two, method, interval, effort.choose(_MAX_PAIRS, 20))
                name, found = f"Compile at {interval:,} ms, {method}", pairs.median()
                target = _TARGETS.get(interval) if method != BASELINE else None
                held = 1000 * pairs.protected_seconds / pairs.points
                rows += [
                    Row(f"{name}: slowdown, median of {found.count} pairs, %", found, target),
                    Row(f"{name}: their mean, %", pairs.mean()),
                    Row(f"{name}: interval held, ms", held),
                ]
                compiling.add(method, interval, found.median)
        workloads.start("compile", one)
        with protected(one, one.folder / "store", "100ms"):
            pass
        protecting.check_store("compile", one, one.folder / "store")
    if not effort.quick:
        with workloads.running("download", effort.folder / "download") as vm:
            _add_download(downloading, vm)
            protecting.check_store("download", vm, vm.folder / "store")
    return [
        *rows,
        Figure("slowdown", "Slowdown", [p for p in (compiling, downloading) if p.series]),
    ]
