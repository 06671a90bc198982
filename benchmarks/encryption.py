"""What encryption adds to the agent's CPU and to the store, for each changed page."""

import shutil
from pathlib import Path

import numpy as np

from benchmarks import protecting, workloads
from benchmarks.measuring import cpu_shares, warm_memory
from benchmarks.results import Effort, Results, Row
from consnap_agent.keys import key_file
from tests.guest.vm import Vm

_SECONDS = 5


def _costs(vm: Vm, store: Path, key: Path | None) -> tuple[float, float]:
    """Return the microseconds and the bytes for a page."""
    with protecting.protected(vm, store, "100ms", key=key) as run:
        warm_memory(2**29)
        run.skip(len(run.points()) + 3)
        (share,) = cpu_shares(_SECONDS, run.process.pid)
        points = run.points()
    shutil.rmtree(store)
    seconds = (points[-1].taken_at - points[0].taken_at) / 1e9
    pages = sum(point.ram_pages for point in points[1:])
    size = sum(point.stored_bytes for point in points[1:])
    return 1e6 * share * seconds / pages, size / pages


def run(effort: Effort) -> Results:
    rows: Results = []
    key_file.create(key := effort.folder / "key")
    for name in ("synthetic", "compile"):
        with workloads.running(name, effort.folder / "vm") as vm:
            costs: dict[Path | None, list[tuple[float, float]]] = {None: [], key: []}
            for turn in range(effort.choose(6, 1)):
                for each in list(costs)[:: -1 if turn % 2 else 1]:
                    costs[each].append(_costs(vm, vm.folder / "store", each))
        clear, encrypted = (np.array(each).T for each in costs.values())
        for row, (what, at_most) in enumerate(
            (("CPU for a page, µs", 1.15), ("bytes for a page", 1.1))
        ):
            rows += [
                Row(f"{name}: {what}, clear", clear[row]),
                Row(f"{name}: the same encrypted, over that", encrypted[row] / clear[row], at_most),
            ]
    return rows
