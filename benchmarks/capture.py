"""The pause, the interval and the memory of a protection, beside stock QEMU."""

import time
from pathlib import Path

import numpy as np

from benchmarks.measuring import MB, Row, cpu_seconds, proc_field, standard_guest
from consnap_agent import conf, units
from tests.functional import rig
from tests.guest.vm import STOCK_QEMU, Vm, wait_for

ROUNDS = 3
SECONDS = 20


def _stock_pause(vm: Vm, command: str, **arguments: object) -> float:
    """Return the milliseconds between the STOP and RESUME events of a command."""
    vm.event_names()
    vm.events.clear()
    vm.qmp(command, **arguments)
    wait_for(lambda: "RESUME" in vm.event_names(), "the guest to resume")
    at = {event["event"]: event["timestamp"] for event in vm.events}
    stop, resume = (
        at[e]["seconds"] * 1e3 + at[e]["microseconds"] / 1e3 for e in ("STOP", "RESUME")
    )
    return float(resume - stop)


def _background_snapshot(vm: Vm) -> float:
    pause = _stock_pause(vm, "migrate", uri="exec:cat >/dev/null")
    wait_for(lambda: vm.qmp("query-migrate")["status"] == "completed", "the snapshot")
    time.sleep(0.5)
    return pause


def _floor(vm: Vm) -> float:
    time.sleep(0.1)
    return _stock_pause(vm, "xen-save-devices-state", filename="/dev/null", live=False)


def run(folder: Path) -> list[Row]:
    store = folder / "store"
    snapshots, floors, points, spans = [], [], [], []
    qemu_extra = agent_peak = late = 0
    agent_cpu = dirtied = 0.0

    with standard_guest(folder / "stock", STOCK_QEMU) as stock, standard_guest(folder / "vm") as vm:
        capability = {"capability": "background-snapshot", "state": True}
        stock.qmp("migrate-set-capabilities", capabilities=[capability])
        stock.qmp("migrate-set-parameters", max_bandwidth=2**40)
        vm.wait_for_progress(5000)
        unprotected = proc_field(vm.process.pid, "status", "RssAnon")

        def watch() -> bool:
            nonlocal qemu_extra
            resident = proc_field(vm.process.pid, "status", "RssAnon")
            qemu_extra = max(qemu_extra, resident - unprotected)
            return rig.newest_id(store) > before + 10

        # Only one guest runs at a time, turn about.
        for _ in range(ROUNDS):
            vm.qmp("stop")
            stock.qmp("cont")
            snapshots += [_background_snapshot(stock) for _ in range(3)]
            floors += [_floor(stock) for _ in range(10)]
            stock.qmp("stop")
            vm.qmp("cont")

            before = rig.newest_id(store)
            with rig.Protect(vm, store, "--interval", "100ms") as protect:
                protect.wait_for(watch, "the first points")
                agent, first = protect.process.pid, rig.newest_id(store)
                agent_cpu -= cpu_seconds(agent)
                dirtied -= vm.loads()[0].operations
                time.sleep(SECONDS)
                dirtied += vm.loads()[0].operations
                agent_cpu += cpu_seconds(agent)
                watch()
                agent_peak = max(agent_peak, proc_field(agent, "status", "VmHWM"))
                protect.stop()
            with rig.open_store(store).reading() as history:
                steady = list(history.catalog.points(after=first))
            points += steady
            spans += list(np.diff([point.taken_at for point in steady]) / 1e6)
            late += sum(point.duration_ms > 100 for point in steady)

        rewound = rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, points[-100].id)
        vm.check()
    with rig.restored(vm, store, points[-1].id) as copy:
        copy.check()

    pauses = [point.pause_ms for point in points]
    staging = conf.load().staging / MB
    return [
        Row("pages that the guest rewrote a second", dirtied / ROUNDS / SECONDS),
        Row("mean interval, ms", float(np.mean(spans)), 101),
        Row("p99 interval, ms", float(np.percentile(spans, 99))),
        Row(f"epochs longer than the interval, of {len(points)}", late),
        Row("median epoch, ms", float(np.median([point.duration_ms for point in points]))),
        Row("median pause, ms", float(np.median(pauses))),
        Row("p99 pause, ms", float(np.percentile(pauses, 99))),
        Row("stock background-snapshot, median pause, ms", float(np.median(snapshots))),
        Row("stock stop, save the devices, continue: median, ms", float(np.median(floors))),
        Row(
            "pause over background-snapshot's", float(np.median(pauses) / np.median(snapshots)), 0.2
        ),
        Row("first point, s", rig.record(store, 1).duration_ms / 1000),
        Row("first point's pause, ms", rig.record(store, 1).pause_ms),
        Row("QEMU's extra memory at its peak, MB", qemu_extra / MB, staging),
        Row("agent's peak memory, MB", agent_peak / MB, 200),
        Row("agent's CPU, % of a core", 100 * agent_cpu / ROUNDS / SECONDS),
        Row("downtime of a rewind by 100 points, ms", _downtime(rewound.stdout)),
    ]


def _downtime(output: str) -> float:
    return units.parse_duration(output.split("paused for ")[1].splitlines()[0]) / units.MILLISECOND
