"""Ten guests on one host, each protected every second."""

import collections
import contextlib

import numpy as np

from benchmarks import protecting, workloads
from benchmarks.measuring import cpu_shares, proc_field
from benchmarks.protecting import protected
from benchmarks.results import MB, Effort, Results, Row
from consnap_agent.store.records import Point
from consnap_agent.units import MILLISECOND, SECOND

GUESTS = 10


def _phase_ms(points: list[Point]) -> float:
    angles = np.array([point.taken_at % SECOND for point in points]) * 2 * np.pi / SECOND
    return float(np.angle(np.exp(1j * angles).mean()) / (2 * np.pi) % 1 * SECOND / MILLISECOND)


def run(effort: Effort) -> Results:
    cpu, memory = collections.defaultdict(list), collections.defaultdict(list)
    closest, widest = [], []
    with contextlib.ExitStack() as guests:
        vms = [
            guests.enter_context(
                workloads.synthetic_guest(effort.folder / str(n), memory="256M", load="64 200")
            )
            for n in range(GUESTS)
        ]
        for _ in effort.repeats:
            with contextlib.ExitStack() as stack:
                runs: list[protecting.Run] = []
                for count in (1, GUESTS // 2, GUESTS):
                    for vm in vms[len(runs) : count]:
                        runs.append(
                            stack.enter_context(protected(vm, vm.folder / "s", "1s", skip=0))
                        )
                    for run in runs:
                        run.skip(2)
                    pids = [run.process.pid for run in runs]
                    cpu[count].append(100 * sum(cpu_shares(5, *pids)))
                    memory[count].append(sum(proc_field(p, "status", "VmRSS") for p in pids) / MB)
                phases = sorted(_phase_ms(run.points()[-4:]) for run in runs)
            gaps = np.diff([*phases, phases[0] + 1000])
            closest.append(gaps.min())
            widest.append(gaps.max())
        for vm in vms:
            protecting.check_store("synthetic", vm, vm.folder / "s")
            vm.kill()

    rows: Results = []
    for label, samples in (("CPU, % of a core", cpu), ("memory, MB", memory)):
        rows += [Row(f"{count} protected: the agents' {label}", s) for count, s in samples.items()]
        growth = np.median(samples[GUESTS]) / np.median(samples[1]) / GUESTS
        rows.append(Row("For each of ten, over that for one", growth, 1.2))
    return [
        *rows,
        Row("Shortest time between two guests' pauses, ms", closest, at_least=25),
        Row("Longest, ms", widest, 200),
    ]
