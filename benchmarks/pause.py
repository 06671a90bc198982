"""The pause, the interval and their cost, on the synthetic guest."""

import collections
import contextlib
import time
from collections.abc import Callable

import numpy as np

from benchmarks import peers, protecting, workloads
from benchmarks.measuring import cpu_shares, proc_field, warm_memory
from benchmarks.protecting import intervals_ms, protected
from benchmarks.results import MB, Effort, Results, Row
from consnap_agent.machine import PAGE_SIZE
from tests.guest.vm import MIB, STOCK_QEMU, Vm

# For a guest of 2 GiB
_DEFAULT_STAGING = 256 * MIB

Samples = collections.defaultdict[str, list[float]]


def _stalls(
    samples: Samples, name: str, vm: Vm, seconds: int, action: Callable[[], object]
) -> None:
    tag = vm.send(f"workload stalls {seconds}")
    time.sleep(0.2)
    action()
    p99, longest = map(float, vm.reply(tag).split())
    samples[f"Stalls in the guest, {name}: p99, ms"].append(p99)
    samples[f"Stalls in the guest, {name}: longest, ms"].append(longest)


def _measure_stock(effort: Effort, vm: Vm, samples: Samples, stalls: Samples) -> None:
    def snapshot() -> None:
        taken = peers.snapshot(vm, "background-snapshot", effort.folder / "stream")
        samples["snapshot"].append(taken.pause_ms)

    snapshot()
    _stalls(stalls, "background-snapshot", vm, 5, snapshot)
    for _ in range(effort.choose(100, 40)):
        time.sleep(0.1)
        samples["floor"].append(peers.floor_ms(vm))


def _settle(run: protecting.Run) -> None:
    """Or the agent would be charged for the host's handing out of page cache."""
    warm_memory()
    run.skip(len(run.points()) + 3)


def _measure_consnap(effort: Effort, vm: Vm, samples: Samples, stalls: Samples) -> None:
    store, qemu, seconds = effort.folder / "store", vm.process.pid, effort.choose(10, 4)
    (unprotected,) = cpu_shares(seconds / 2, qemu)
    resident = proc_field(qemu, "status", "RssAnon")
    _stalls(stalls, "no snapshots", vm, 3, lambda: None)

    with protected(vm, store, "100ms", skip=0) as run:

        def watch_memory() -> None:
            peak = 0
            for _ in range(100):
                time.sleep(0.04)
                peak = max(peak, proc_field(qemu, "status", "RssAnon") - resident)
            samples["qemu memory"].append(peak / MB)

        _stalls(stalls, "a full point", vm, 5, watch_memory)
        run.skip(5)
        _settle(run)
        agent_share, qemu_share = cpu_shares(seconds, run.process.pid, qemu)
        points = run.points()
        _stalls(stalls, "every 100 ms", vm, 3, lambda: None)
        samples["agent memory"].append(proc_field(run.process.pid, "status", "VmHWM") / MB)
    protecting.release(vm)

    pages_a_second = sum(map(protecting.changed_bytes, points)) / PAGE_SIZE / seconds
    samples["pages"].append(pages_a_second)
    samples["agent"].append(1e6 * agent_share / pages_a_second)
    samples["qemu"].append(1e6 * (qemu_share - unprotected) / pages_a_second)
    samples["interval"].append(float(np.mean(intervals_ms(points))))
    samples["pause"] += [point.pause_ms for point in points]
    samples["epoch"] += [point.duration_ms for point in points]


def _measure_release(effort: Effort, vm: Vm, samples: Samples) -> None:
    store, seconds = effort.folder / "released", effort.choose(5, 2)
    with protected(vm, store, "100ms", method=protecting.RELEASED, skip=5) as run:
        _settle(run)
        (share,) = cpu_shares(seconds, run.process.pid)
        pages = sum(map(protecting.changed_bytes, run.points())) / PAGE_SIZE
    protecting.release(vm)
    samples["released"].append(1e6 * share * seconds / pages)


def _shortest_interval(effort: Effort, vm: Vm) -> Results:
    rows: Results = []
    for wanted in effort.choose((20, 10), (10,)):
        seconds = effort.choose(60 if wanted == 10 else 15, 5)
        with protected(vm, effort.folder / "store", f"{wanted}ms", skip=20) as run:
            time.sleep(seconds)
            gaps = intervals_ms(run.points())
        at_most = 1.01 * wanted if wanted == 10 else None
        rows += [
            Row(
                f"Asked for {wanted} ms for {seconds} s: mean interval, ms", np.mean(gaps), at_most
            ),
            Row(f"Asked for {wanted} ms: p99 interval, ms", np.percentile(gaps, 99)),
        ]
    return rows


def run(effort: Effort) -> Results:
    samples: Samples = collections.defaultdict(list)
    stalls: Samples = collections.defaultdict(list)
    with (
        workloads.synthetic_guest(effort.folder / "stock", STOCK_QEMU) as peer,
        workloads.synthetic_guest(effort.folder / "vm") as vm,
    ):
        for _ in effort.repeats:
            with workloads.without(vm):
                _measure_stock(effort, peer, samples, stalls)
            with workloads.without(peer):
                _measure_consnap(effort, vm, samples, stalls)
                _measure_release(effort, vm, samples)
        peer.kill()
        shortest = _shortest_interval(effort, vm)
        protecting.check_store("synthetic", vm, effort.folder / "store")

    pause, floor, snapshot = (np.median(samples[key]) for key in ("pause", "floor", "snapshot"))
    p99, floor_p99 = (np.percentile(samples[key], 99) for key in ("pause", "floor"))
    return [
        Row("Pause at 100 ms, ms", samples["pause"]),
        Row("Pause of background-snapshot, ms", samples["snapshot"]),
        Row("The floor, ms", samples["floor"]),
        Row("background-snapshot's pause over ConSnap's", snapshot / pause, at_least=15),
        Row("Pause over the floor", pause / floor, 1.5),
        Row("p99 pause, ms", p99),
        Row("p99 pause over the floor's p99", p99 / floor_p99, 3),
        Row("Asked for 100 ms: mean interval, ms", samples["interval"], 101),
        Row("Epoch at 100 ms, until durable, ms", samples["epoch"]),
        *shortest,
        Row("Pages changed a second at 100 ms", samples["pages"]),
        Row("The agent's CPU for each, µs", samples["agent"], 8),
        Row("The same for the last release, µs", samples["released"]),
        Row("QEMU's extra CPU for each, µs", samples["qemu"]),
        Row("The agent's peak memory, MB", max(samples["agent memory"]), 200),
        Row("QEMU's peak extra memory, MB", max(samples["qemu memory"]), _DEFAULT_STAGING / MB),
        *(Row(name, values) for name, values in stalls.items()),
    ]


def run_sizes(effort: Effort) -> Results:
    """The same load in each guest, so that only the machine's size differs."""
    sizes = {
        "512 MiB and a 1 GB disk": {"memory": "512M"},
        "8 GiB": {"memory": "8G", "filled_mib": 6000},
        "a 100 GB disk": {"memory": "512M", "disk": "100G"},
    }
    pauses: Samples = collections.defaultdict(list)
    with contextlib.ExitStack() as stack:
        vms = {}
        for index, (name, size) in enumerate(sizes.items()):
            filled_mib = size.pop("filled_mib", 0)
            guest = workloads.synthetic_guest(effort.folder / str(index), load="300 5000", **size)
            vm = vms[name] = stack.enter_context(guest)
            vm.run("workload disk /dev/vda 512 50")
            if filled_mib:
                vm.run(f"workload ram {filled_mib} 1")
            vm.qmp("stop")
        for _ in effort.repeats:
            for name, vm in vms.items():
                vm.qmp("cont")
                with protected(vm, vm.folder / "store", "100ms", skip=10) as run:
                    time.sleep(5)
                    pauses[name] += [point.pause_ms for point in run.points()]
                vm.qmp("stop")
        for vm in vms.values():
            protecting.check_store("synthetic", vm, vm.folder / "store")
            vm.kill()

    small, *larger = pauses
    return [
        *(Row(f"Pause with {name}, ms", values) for name, values in pauses.items()),
        *(
            Row(
                f"With {name}, over the first",
                np.median(pauses[name]) / np.median(pauses[small]),
                1.5,
            )
            for name in larger
        ),
    ]
