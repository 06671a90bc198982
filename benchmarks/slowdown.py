"""What the guest loses at each interval: the paper's figure 12, carried on to 20 ms."""

import time
from collections.abc import Callable

import numpy as np

from benchmarks import protecting, workloads
from benchmarks.protecting import BASELINE, CONSNAP_METHOD, protected
from benchmarks.results import Effort, Figure, Panel, Results, Row
from tests.guest.vm import Vm

_TARGETS = {1000: 5, 100: 15}
# By interval. One run scatters by a tenth, so a small slowdown takes many to show.
_REPEATS = {20: 4, 50: 4, 100: 12, 1000: 30, 5000: 8}


def compile_rate(vm: Vm, seconds: float) -> float:
    """Timed by the host, for the guest's clock stands still in a stock pause."""
    started, jobs = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - started) < seconds:
        vm.run(workloads.in_programs(workloads.COMPILE_JOB))
        jobs += 1
    return jobs / elapsed


def _download_rate(vm: Vm, seconds: float) -> float:
    before = workloads.file_server().sent_bytes
    time.sleep(seconds)
    return (workloads.file_server().sent_bytes - before) / seconds


def _measure(
    panel: Panel, vm: Vm, rate: Callable[[Vm, float], float], repeats: dict[int, int]
) -> None:
    """Each protected run is set against the mean of the unprotected runs before and after it."""
    store, before = vm.folder / "store", rate(vm, 2)
    turns = [(interval, repeat) for interval, count in repeats.items() for repeat in range(count)]
    for interval, repeat in sorted(turns, key=lambda turn: turn[1] / repeats[turn[0]]):
        rates = {}
        for method in (CONSNAP_METHOD, BASELINE)[:: -1 if repeat % 2 else 1]:
            with protected(vm, store, f"{interval}ms", method=method, skip=1):
                rates[method] = rate(vm, max(2, interval / 1000))
        protecting.release(vm)
        unprotected = (before + (before := rate(vm, 2))) / 2
        for method in (CONSNAP_METHOD, BASELINE):
            panel.add(method, interval, 100 * (unprotected / rates[method] - 1))


def run(effort: Effort) -> Results:
    compiling, downloading = (
        Panel(f"{name}: extra time, %", "interval, ms", "x") for name in ("compile", "download")
    )
    with workloads.programs_guest(effort.folder / "vm") as vm:
        compile_rate(vm, 1)
        _measure(compiling, vm, compile_rate, effort.choose(_REPEATS, {100: 1, 1000: 1}))
        workloads.start("compile", vm)
        with protected(vm, vm.folder / "store", "100ms"):
            pass
        protecting.check_store("compile", vm, vm.folder / "store")
    if not effort.quick:
        with workloads.running("download", effort.folder / "download") as vm:
            _measure(downloading, vm, _download_rate, {20: 3, 100: 3, 1000: 3})
            protecting.check_store("download", vm, vm.folder / "store")

    ours, theirs = compiling.series[CONSNAP_METHOD], compiling.series[BASELINE]
    behind = sum(np.median(ours[interval]) >= np.median(theirs[interval]) for interval in ours)
    return [
        *(
            Row(f"Compile at {interval:,} ms, {method}: slowdown, %", series[interval], target)
            for interval in ours
            for method, series, target in (
                (CONSNAP_METHOD, ours, _TARGETS.get(interval)),
                (BASELINE, theirs, None),
            )
        ),
        Row("Intervals at which ConSnap is not ahead", behind, 0),
        Figure("slowdown", "Slowdown", [p for p in (compiling, downloading) if p.series]),
    ]
