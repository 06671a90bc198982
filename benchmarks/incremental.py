"""Points after the first: the paper's figures 8 to 11, and what they cost in the store."""

import time
from pathlib import Path

import numpy as np

from benchmarks import protecting, workloads
from benchmarks.measuring import cpu_shares
from benchmarks.protecting import BASELINE, CONSNAP_METHOD, RELEASED, changed_bytes, protected
from benchmarks.results import MB, Effort, Figure, Panel, Results, Row
from consnap_agent.store import maps
from consnap_agent.store.records import Point
from consnap_agent.units import SECOND
from tests.functional import rig
from tests.guest.vm import Vm


def _idle_costs(effort: Effort, vm: Vm, store: Path) -> Results:
    agent, qemu, sizes, seconds = [], [], [], effort.choose(10, 5)
    # What the boot has left to do
    time.sleep(5)
    for _ in effort.repeats:
        protecting.release(vm)
        (unprotected,) = cpu_shares(seconds / 2, vm.process.pid)
        with protected(vm, store, "1s", skip=3) as run:
            shares = cpu_shares(seconds, run.process.pid, vm.process.pid)
            agent.append(100 * shares[0])
            qemu.append(100 * (shares[1] - unprotected))
            sizes += [point.stored_bytes / 1000 for point in run.points()]
    return [
        Row("Idle at 1 s: the agent's CPU, % of a core", agent),
        Row("Idle at 1 s: with QEMU's extra CPU", np.add(agent, qemu), 1),
        Row("Idle at 1 s: mean size of a point, kB", sum(sizes) / len(sizes), 20),
    ]


def _share(points: list[Point]) -> float:
    return sum(point.stored_bytes for point in points) / sum(map(changed_bytes, points))


def _stored_share(name: str, interval: str, points: list[Point]) -> Row:
    at_most = 1 / 3 if name in ("compile", "memcached") else None
    return Row(f"Stored bytes over changed bytes: {name} at {interval}", _share(points), at_most)


def run_stored(effort: Effort) -> Results:
    """Against the last release, in turns. Changed bytes are RAM's, which both count alike."""
    rows: Results = []
    for name in ("compile", "memcached"):
        with workloads.running(name, effort.folder / "vm") as vm:
            # A young cache's pages cost half as much again, which would count against the first.
            time.sleep(45 if name == "memcached" else 0)
            for interval in ("1s", "100ms"):
                totals = {CONSNAP_METHOD: np.zeros(2), RELEASED: np.zeros(2)}
                for turn in range(effort.choose(4, 1)):
                    for method in list(totals)[:: -1 if turn % 2 else 1]:
                        with protected(vm, vm.folder / method, interval, method=method) as run:
                            time.sleep(5)
                            for point in run.points():
                                totals[method] += point.stored_bytes, point.ram_pages
                ours, theirs = (stored / pages for stored, pages in totals.values())
                rows += [
                    Row(f"{name} at {interval}: bytes stored for a changed page", ours),
                    Row(f"{name} at {interval}: over the last release's", ours / theirs, 1.1),
                ]
    return rows


def _add_dirty_rates(figure: Figure, name: str, store: Path, points: list[Point]) -> None:
    """What differs between any two points is what an interval of that length would save."""
    over_time, size, rate = figure.panels
    with rig.open_store(store).reading() as history:

        def changed_mb(since: Point, point: Point) -> float:
            shape, entries = history.shape(point), history.changes(point, since)
            return maps.covered_bytes(shape, entries, "ram") / MB

        for step in (1, 2, 5, 10, 20):
            for since, point in zip(points[::step], points[step::step], strict=False):
                megabytes, seconds = changed_mb(since, point), (point.clock - since.clock) / SECOND
                size.add(name, step, megabytes * step / seconds)
                rate.add(name, step, megabytes / seconds)
                if step == 2:
                    over_time.add(name, (point.clock - points[0].clock) / SECOND, megabytes)


def _add_points(figure: Figure, name: str, method: str, points: list[Point]) -> None:
    pause, duration, size = figure.panels
    for point in points:
        pause.add(method, name, point.duration_ms if method == BASELINE else point.pause_ms)
        duration.add(method, name, point.duration_ms)
        size.add(method, name, point.stored_bytes / MB)


def run(effort: Effort) -> Results:
    rows: Results = []
    rates = Figure(
        "dirty-rates",
        "How fast the workloads change their RAM",
        [
            Panel("MB in 2 s", "seconds", "y"),
            Panel("MB in an interval", "interval, s", "xy"),
            Panel("MB/s", "interval, s", "xy"),
        ],
    )
    figures = {
        interval: Figure(
            f"every-{interval}",
            f"A point every {interval}",
            [Panel(label, log="y") for label in ("pause, ms", "duration, ms", "stored MB")],
        )
        for interval in effort.choose(("2s", "5s"), ())
    }
    for name in effort.choose(list(workloads.WORKLOADS), ["idle", "memcached"]):
        store = effort.folder / "vm/store"
        with workloads.running(name, effort.folder / "vm") as vm:
            if name == "idle":
                rows += _idle_costs(effort, vm, store)
            with protected(vm, store, "1s") as run:
                time.sleep(effort.choose(21, 3))
                points = run.wait_for(3)
            _add_dirty_rates(rates, name, store, points)
            rows.append(_stored_share(name, "1 s", points))
            if name == "fio":
                rows.append(Row("fio at 1 s: interval, ms", protecting.intervals_ms(points)))
            if name in ("compile", "memcached"):
                with protected(vm, store, "100ms", skip=5) as run:
                    time.sleep(effort.choose(8, 2))
                    rows.append(_stored_share(name, "100 ms", run.points()))

            for interval, figure in figures.items():
                for method in (CONSNAP_METHOD, BASELINE):
                    with protected(vm, store, interval, method=method, skip=1) as run:
                        # ConSnap's second point falls on its grid, less than an interval on.
                        if method == CONSNAP_METHOD:
                            run.skip(1)
                        _add_points(
                            figure, name, method, run.wait_for(3 if interval == "2s" else 2)
                        )
            protecting.check_store(name, vm, store)
    return [*rows, rates, *figures.values()]
