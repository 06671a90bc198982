"""What the guest loses at each interval: the paper's figure 12, carried on to 20 ms."""

import math
import signal
import sys
import time
from collections.abc import Callable

import numpy as np

from benchmarks import protecting, workloads
from benchmarks.protecting import BASELINE, CONSNAP_METHOD, protected
from benchmarks.results import Effort, Figure, Panel, Results, Row, Spread
from tests.guest.vm import Vm

_TARGETS = {1000: 3, 100: 8}
# Half the width of the 95% interval: in points, or for a large slowdown as a share of it
_PRECISION, _RELATIVE_PRECISION = 3, 0.1
_PAIRS_IN_A_TURN, _MIN_PAIRS, _MAX_PAIRS = 10, 40, 400
# An emulated guest gets faster until it has translated all of the compiler.
_WARMING_UP_SECONDS = 15
# Standard errors to each side, for 95% from 40 pairs on
_T = 2.02


def compile_rate(vm: Vm, seconds: float) -> float:
    """Timed by the host, for the guest's clock stands still in a stock pause."""
    started, jobs = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - started) < seconds:
        vm.run(workloads.in_programs(workloads.COMPILE_JOB))
        jobs += 1
    return jobs / elapsed


def _in_percent(count: int, *logs: float) -> Spread:
    estimate, low, high = (100 * math.expm1(log) for log in logs)
    return Spread(estimate, low, high, count)


def _mean(logs: list[float]) -> Spread:
    mean, error = np.mean(logs), _T * np.std(logs, ddof=1) / math.sqrt(len(logs))
    return _in_percent(len(logs), *(mean + side * error for side in (0, -1, 1)))


def _median(logs: list[float]) -> Spread:
    """Its interval goes by rank, so a block that the host has slowed does not widen it."""
    ordered, outside = sorted(logs), int((len(logs) - _T * math.sqrt(len(logs))) / 2) - 1
    return _in_percent(len(logs), float(np.median(logs)), ordered[outside], ordered[-1 - outside])


def _is_precise(logs: list[float]) -> bool:
    found = _median(logs)
    widest = max(found.high - found.median, found.median - found.low)
    return widest <= max(_PRECISION, _RELATIVE_PRECISION * found.median)


def _turn(vm: Vm, other: Vm, method: str, interval: int) -> list[float]:
    """Two guests work in alternate blocks. The agent stands still during the other's."""
    logs, seconds = [], interval / 1000
    with protected(vm, vm.folder / "store", f"{interval}ms", method=method, skip=1) as run:

        def protected_rate() -> float:
            run.process.send_signal(signal.SIGCONT)
            rate = compile_rate(vm, seconds)
            run.process.send_signal(signal.SIGSTOP)
            return rate

        protected_rate()
        for pair in range(_PAIRS_IN_A_TURN):
            blocks: list[Callable[[], float]] = [
                lambda: compile_rate(other, seconds),
                protected_rate,
            ]
            order = -1 if pair % 2 else 1
            without, with_points = [block() for block in blocks[::order]][::order]
            logs.append(math.log(without / with_points))
    protecting.release(vm)
    return logs


def _pairs(guests: list[Vm], method: str, interval: int, most: int) -> list[float]:
    """The guests swap roles, so that one that is a little faster favours neither."""
    logs: list[float] = []
    while len(logs) < most and (len(logs) < _MIN_PAIRS or not _is_precise(logs)):
        logs += _turn(*guests, method, interval) + _turn(*guests[::-1], method, interval)
        so_far = f"{len(logs)} pairs, median {_median(logs)}, mean {_mean(logs)}"
        print(f"{method} at {interval} ms: {so_far}", file=sys.stderr)
    return logs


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
            compile_rate(vm, _WARMING_UP_SECONDS)
        for interval in effort.choose((1000, 100, 50, 20), (100,)):
            for method in effort.choose((CONSNAP_METHOD, BASELINE), (CONSNAP_METHOD,)):
                logs = _pairs([one, two], method, interval, effort.choose(_MAX_PAIRS, 20))
                name = f"Compile at {interval:,} ms, {method}: slowdown"
                target = _TARGETS.get(interval) if method != BASELINE else None
                rows += [
                    Row(f"{name}, median of {len(logs)} pairs, %", _median(logs), target),
                    Row(f"{name}, their mean, %", _mean(logs)),
                ]
                compiling.add(method, interval, _median(logs).median)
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
