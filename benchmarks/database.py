"""A full Debian guest under pgbench, protected at 100 ms."""

import collections

import numpy as np

from benchmarks import protecting
from benchmarks.measuring import cpu_shares
from benchmarks.protecting import protected
from benchmarks.results import MB, Effort, Results, Row
from tests.functional import rig
from tests.guest import debian
from tests.guest.vm import Vm


def _throughput(vm: Vm, seconds: float, *pids: int) -> tuple[float, list[float]]:
    """Return the transactions a second, and each process's share of a core meanwhile."""

    def reading() -> np.ndarray:
        # ConSnap's pauses do not stop the guest's clock.
        question = "SELECT count(*), extract(epoch FROM now()) FROM pgbench_history"
        return np.array(debian.sql(vm, question), float)

    before = reading()
    shares = cpu_shares(seconds, *pids)
    transactions, elapsed = reading() - before
    return transactions / elapsed, shares


def run(effort: Effort) -> Results:
    store, seconds = effort.folder / "store", effort.choose(10, 3)
    samples: dict[str, list[float]] = collections.defaultdict(list)
    with debian.machine(effort.folder / "vm") as vm:
        debian.start_pgbench(vm.boot(debian.BOOT_PATIENCE))
        first = protecting.first_point(vm, store)
        samples["without"].append(_throughput(vm, seconds)[0])
        for _ in effort.repeats:
            with protected(vm, store, "100ms", skip=10) as run:
                rate, (agent,) = _throughput(vm, seconds, run.process.pid)
                points = run.points()
            protecting.release(vm)
            samples["without"].append(_throughput(vm, seconds)[0])
            samples["with"].append(rate)
            samples["share"].append(100 * rate / np.mean(samples["without"][-2:]))
            samples["agent"].append(100 * agent)
            samples["pause"] += [point.pause_ms for point in points]
            interval = float(np.mean(protecting.intervals_ms(points)))
            stored = sum(point.stored_bytes for point in points)
            samples["interval"].append(interval)
            samples["stored"].append(stored / len(points) / MB * 1000 / interval)
            samples["ratio"].append(stored / sum(map(protecting.changed_bytes, points)))

        other = effort.folder / "released"
        with protected(vm, other, "100ms", method=protecting.RELEASED, skip=10) as run:
            samples["released"].append(100 * cpu_shares(seconds, run.process.pid)[0])

        rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, points[0].id)
        debian.wait_for_transactions(vm)
        debian.assert_balanced(vm)
    return [
        Row("pgbench, unprotected: transactions a second", samples["without"]),
        Row("pgbench at 100 ms: transactions a second", samples["with"]),
        Row("pgbench at 100 ms: % of unprotected", samples["share"]),
        Row("Mean interval, ms", samples["interval"]),
        Row("Pause, ms", samples["pause"]),
        Row("p99 pause, ms", np.percentile(samples["pause"], 99)),
        Row("The agent's CPU, % of a core", samples["agent"], 8),
        Row("The same for the last release", samples["released"]),
        Row("The first point, MB stored", first.stored_bytes / MB),
        Row("Later points, MB stored a second", samples["stored"]),
        Row("Stored bytes over changed bytes", samples["ratio"]),
    ]
