"""The snapshots that Debian's QEMU can take. None of them includes the disks."""

import dataclasses
import os
import time
from pathlib import Path

from tests.guest.vm import PATIENCE, Vm

METHODS = ("stop-and-copy", "pre-copy", "background-snapshot")


@dataclasses.dataclass(frozen=True)
class Snapshot:
    pause_ms: float
    # Until it is durable
    seconds: float
    size: int


def last_pause_ms(vm: Vm) -> float:
    while vm.event_names().count("RESUME") < 1:
        time.sleep(0.002)
    at = {event["event"]: event["timestamp"] for event in vm.events}
    vm.events.clear()
    stop, resume = at["STOP"], at["RESUME"]
    seconds, microseconds = (resume[unit] - stop[unit] for unit in ("seconds", "microseconds"))
    return float(seconds * 1e3 + microseconds / 1e3)


def forget_events(vm: Vm) -> None:
    vm.status()
    vm.events.clear()


def snapshot(vm: Vm, method: str, path: Path) -> Snapshot:
    capability = {"capability": "background-snapshot", "state": method == "background-snapshot"}
    vm.qmp("migrate-set-capabilities", capabilities=[capability])
    vm.qmp("migrate-set-parameters", max_bandwidth=2**40)
    path.unlink(missing_ok=True)
    forget_events(vm)
    with open(path, "wb") as file:
        vm.pass_fd("snapshot", file.fileno())
        started = time.perf_counter()
        if method == "stop-and-copy":
            vm.qmp("stop")
        vm.qmp("migrate", uri="fd:snapshot")
        while (status := vm.qmp("query-migrate")["status"]) != "completed":
            assert status != "failed" and time.perf_counter() < started + PATIENCE, status
            time.sleep(0.005)
        while vm.status() == "finish-migrate":
            time.sleep(0.001)
        vm.qmp("cont")
        os.fsync(file.fileno())
        seconds = time.perf_counter() - started
    return Snapshot(last_pause_ms(vm), seconds, path.stat().st_size)


def floor_ms(vm: Vm) -> float:
    """Stop, save the devices alone, continue."""
    forget_events(vm)
    vm.qmp("xen-save-devices-state", filename="/dev/null", live=False)
    return last_pause_ms(vm)
