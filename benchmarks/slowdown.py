"""What the guest loses at each interval: the paper's figure 12, carried on to 20 ms."""

import math
import signal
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
_PAIRS_IN_A_TURN, _MIN_PAIRS, _MAX_PAIRS = 4, 16, 400
# Student's t at the least number of pairs, and so a little wide for more
_T = 2.13


def compile_rate(vm: Vm, seconds: float) -> float:
    """Timed by the host, for the guest's clock stands still in a stock pause."""
    started, jobs = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - started) < seconds:
        vm.run(workloads.in_programs(workloads.COMPILE_JOB))
        jobs += 1
    return jobs / elapsed


def _estimate(logs: list[float]) -> Spread:
    mean, error = np.mean(logs), _T * np.std(logs, ddof=1) / math.sqrt(len(logs))
    return Spread(*(100 * math.expm1(mean + side * error) for side in (0, -1, 1)), len(logs))


def _is_precise(logs: list[float]) -> bool:
    found = _estimate(logs)
    return found.high - found.median <= max(_PRECISION, _RELATIVE_PRECISION * found.median)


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


def _slowdown(guests: list[Vm], method: str, interval: int, most: int) -> Spread:
    """The guests swap roles, so that one that is a little faster favours neither."""
    logs: list[float] = []
    while len(logs) < most and (len(logs) < _MIN_PAIRS or not _is_precise(logs)):
        logs += _turn(*guests, method, interval) + _turn(*guests[::-1], method, interval)
    return _estimate(logs)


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
            compile_rate(vm, 1)
        for interval in effort.choose((20, 50, 100, 1000), (100,)):
            for method in effort.choose((CONSNAP_METHOD, BASELINE), (CONSNAP_METHOD,)):
                found = _slowdown([one, two], method, interval, effort.choose(_MAX_PAIRS, 8))
                name = f"Compile at {interval:,} ms, {method}: slowdown in {found.count} pairs, %"
                rows.append(
                    Row(name, found, _TARGETS.get(interval) if method != BASELINE else None)
                )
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
