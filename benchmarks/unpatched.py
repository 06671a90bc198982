"""The stock engine on Debian's QEMU, against the background snapshot that it builds on."""

import time
from pathlib import Path

from benchmarks import peers, protecting, workloads
from benchmarks.measuring import warm_memory
from benchmarks.results import MB, Effort, Results, Row
from benchmarks.slowdown import compile_rate
from consnap_agent.engines.stock.engine import StockEngine
from tests.functional import rig
from tests.guest.vm import STOCK_QEMU, Vm

_INTERVAL_SECONDS = 10
_METHODS = {"background": StockEngine, "pre-copy": rig.PreCopyEngine}


def _points(name: str, method: str, vm: Vm, store: Path, count: int) -> Results:
    points, cpu_seconds = [], []
    with rig.Session(vm, store, _METHODS[method]) as session:
        for _ in range(1 + count):
            warm_memory()
            started, used = time.monotonic(), time.process_time()
            point = session.capturer.take_point().point
            assert point
            points.append(point)
            cpu_seconds.append(time.process_time() - used)
            time.sleep(max(started + _INTERVAL_SECONDS - time.monotonic(), 0))
    label, later = f"{name}, {method}", points[1:]
    return [
        Row(f"{label}: pause, ms", [point.pause_ms for point in later]),
        Row(f"{label}: until durable, s", [p.duration_ms / 1000 for p in later], _INTERVAL_SECONDS),
        Row(f"{label}: the agent's CPU, s", cpu_seconds[1:]),
        Row(f"{label}: stored, MB", [point.stored_bytes / MB for point in later]),
    ]


def _slowdown(effort: Effort) -> Results:
    """Over whole intervals, against the mean of the unprotected runs before and after."""
    extra: dict[int, list[float]] = {_INTERVAL_SECONDS: [], 30: []}
    with workloads.programs_guest(effort.folder / "compile", STOCK_QEMU) as vm:
        compile_rate(vm, 1)
        before = compile_rate(vm, 5)
        for _ in effort.repeats:
            for seconds, found in extra.items():
                with rig.Protect(vm, vm.folder / "store", "--interval", f"{seconds}s") as protect:
                    protect.wait_for_points(1)
                    rate = compile_rate(vm, seconds)
                    protect.stop()
                found.append(100 * ((before + (before := compile_rate(vm, 5))) / 2 / rate - 1))
    return [Row(f"Compile at {seconds} s: slowdown, %", found) for seconds, found in extra.items()]


def run(effort: Effort) -> Results:
    rows: Results = []
    for name in effort.choose(("synthetic", "fio"), ("synthetic",)):
        with workloads.running(name, effort.folder / name, STOCK_QEMU) as vm:
            for method in _METHODS:
                rows += _points(name, method, vm, vm.folder / "store", len(effort.repeats))
            plain = []
            for _ in effort.repeats:
                warm_memory()
                plain.append(peers.snapshot(vm, "background-snapshot", vm.folder / "stream"))
            rows += [
                Row(f"{name}, a plain snapshot: pause, ms", [each.pause_ms for each in plain]),
                Row(f"{name}, a plain snapshot: MB", [each.size / MB for each in plain]),
            ]
            protecting.check_store(name, vm, vm.folder / "store")
    return rows + _slowdown(effort)
