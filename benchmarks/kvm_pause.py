"""KVM's own share of the pause, on a machine with no operating system and in nested KVM."""

import contextlib
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.protecting import protected
from benchmarks.results import Effort, Results, Row
from tests.guest.vm import ROOT, STOCK_QEMU, Disk, Vm, patched_qemu, version_of

_VCPUS = (1, 8)


class _EmptyMachine(Vm):
    """Its firmware halts at once. /dev/kvm can run that even where it cannot boot Linux."""

    accel = "kvm"

    def boot_arguments(self) -> list[str]:
        (self.folder / "firmware").write_bytes(b"\xf4" * 2**16)
        return ["-machine", "q35", "-bios", str(self.folder / "firmware")]


def _start(stack: contextlib.ExitStack, folder: Path, cpus: int, qemu: str | None) -> Vm:
    folder.mkdir()
    vm = _EmptyMachine(folder, memory="1G", cpus=cpus, disks=[Disk.create(folder, "d")], qemu=qemu)
    stack.enter_context(vm).launch().qmp("cont")
    return vm


def run(effort: Effort) -> Results:
    if not os.access("/dev/kvm", os.W_OK):
        print("There is no /dev/kvm, so its pause is not measured.")
        return []
    pauses: dict[int, list[float]] = {cpus: [] for cpus in _VCPUS}
    floors: dict[int, list[float]] = {cpus: [] for cpus in _VCPUS}
    with contextlib.ExitStack() as stack:
        ours = {n: _start(stack, effort.folder / f"vm{n}", n, None) for n in _VCPUS}
        stock = {n: _start(stack, effort.folder / f"stock{n}", n, STOCK_QEMU) for n in _VCPUS}
        for _ in effort.repeats:
            for cpus, vm in ours.items():
                with protected(vm, vm.folder / "store", "100ms") as run:
                    pauses[cpus] += [point.pause_ms for point in run.wait_for(30)]
                for _ in range(20):
                    time.sleep(0.1)
                    floors[cpus].append(peers.floor_ms(stock[cpus]))
    few, many = (np.median(pauses[cpus]) for cpus in _VCPUS)
    return [
        *(Row(f"Pause, vCPUs: {cpus}, ms", pauses[cpus]) for cpus in _VCPUS),
        *(Row(f"The floor, vCPUs: {cpus}, ms", floors[cpus]) for cpus in _VCPUS),
        Row("The pause with 8 over that with 1", many / few, 2),
    ]


def run_ioctls(effort: Effort) -> Results:
    """With a Linux guest, inside an emulated machine. Its times mean nothing, but its counts do."""
    chosen = f"queues_add_no_call and {version_of(patched_qemu())}"
    command = [sys.executable, "-m", "pytest", "-s", "-p", "no:cacheprovider", "-k", chosen]
    output = subprocess.check_output(
        [*command, "tests/functional/test_nested_kvm.py"], cwd=ROOT, text=True
    )
    found = re.findall(r"(\d+) vCPUs, (\d+) queues, (\d+) calls", output)
    return [
        Row(f"Calls into KVM in a pause; vCPUs: {cpus}, disk queues: {queues}", int(calls))
        for cpus, queues, calls in found
    ]
