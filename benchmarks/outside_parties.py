"""What a slow disk, a slow block job and a stopped swtpm cost a protected guest."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import protecting, workloads
from benchmarks.protecting import Run, protected
from benchmarks.results import MB, Effort, Results, Row
from tests.functional import rig
from tests.guest.swtpm import Swtpm
from tests.guest.vm import MIB, Disk, Vm, patched_qemu, qemu_versions, version_of

# Far above a usual pause and a shared host's own hiccups, and far below any party's delay
_LONGEST_PAUSE_MS = 50
_LONGEST_STALL_MS = 100
_MIRRORED_SIZE = 256 * MIB


def _work_rate(vm: Vm, seconds: float) -> float:
    (before,), started = vm.loads(), time.perf_counter()
    time.sleep(seconds)
    (after,) = vm.loads()
    return (after.operations - before.operations) / (time.perf_counter() - started)


def run_throttled(effort: Effort) -> Results:
    """The healthy disk works flat out, beside one of 10 MB/s with 8 reads of 1 MiB queued."""
    folder, seconds = effort.folder, effort.choose(10, 5)
    slow = Disk.create(folder, "slow", "1G", drive=f"throttling.bps-total={10 * MB}")
    reader = "while :; do dd if=/dev/vdb of=/dev/null bs=1M iflag=direct; done"
    shares, taken, pauses = [], [], []
    with Vm(folder / "vm", disks=[Disk.create(folder, "healthy"), slow]) as vm:
        vm.boot().run("workload disk /dev/vda 4 0")
        vm.run(f"for n in $(seq 8); do ({reader}) >/dev/null 2>&1 & done")
        without = [_work_rate(vm, seconds / 2)]
        for _ in range(effort.choose(5, 1)):
            with protected(vm, folder / "store", "1s", skip=1) as run:
                started = time.perf_counter()
                rate, points = _work_rate(vm, seconds), run.points()
                taken.append(len(points) / (time.perf_counter() - started))
            protecting.release(vm)
            without.append(_work_rate(vm, seconds / 2))
            shares.append(100 * rate / np.mean(without[-2:]))
            pauses += [point.pause_ms for point in points]
        protecting.check_store("synthetic", vm, folder / "store")
    return [
        Row("The healthy disk, unprotected: operations a second", without),
        Row("The healthy disk at 1 s: % of unprotected", shares, at_least=90),
        Row("Points a second", taken, at_least=0.5),
        Row("Longest pause, ms", max(pauses, default=np.nan), _LONGEST_PAUSE_MS),
    ]


def _pauses(name: str, vm: Vm, run: Run, seconds: int, meanwhile: Callable[[], None]) -> Results:
    """The guest's own loop also sees the pause of an epoch that leaves no point."""
    run.skip(1)
    tag = vm.send(f"workload stalls {seconds}")
    meanwhile()
    _, longest_stall = map(float, vm.reply(tag).split())
    count = len(run.points())
    # A pause that is under way counts too.
    pauses = [point.pause_ms for point in run.wait_for(count + 1)]
    return [
        Row(f"{name}: pause, ms", pauses),
        Row(f"{name}: longest pause, ms", max(pauses), _LONGEST_PAUSE_MS),
        Row(f"{name}: longest stall in the guest, ms", longest_stall, _LONGEST_STALL_MS),
        Row(f"{name}: points in {seconds} s", count),
    ]


def _beside_a_mirror(folder: Path, qemu: str, seconds: int) -> Results:
    folder.mkdir()
    # A mirror stalls even an unprotected guest while it zeroes a large hole.
    disk = workloads.full_disk(folder, _MIRRORED_SIZE)
    with Vm(folder, disks=[disk], qemu=qemu) as vm:
        # The writes keep the job busy once it has caught up.
        vm.boot().run("workload disk /dev/vda 16 100")
        with protected(vm, folder / "store", "100ms") as run:
            target = {"driver": "null-co", "size": _MIRRORED_SIZE, "latency_ns": 500 * 10**6}
            vm.qmp("blockdev-add", node_name="target", **target)
            vm.qmp(
                "blockdev-mirror", job_id="job", device="drive-disk0", target="target", sync="full"
            )
            rows = _pauses(f"QEMU {version_of(qemu)}", vm, run, seconds, lambda: None)
            (job,) = vm.qmp("query-block-jobs")
            assert job["offset"], job
            vm.qmp("block-job-cancel", device="job", force=True)
        protecting.check_store("synthetic", vm, folder / "store")
    return rows


def run_mirror(effort: Effort) -> Results:
    """At 100 ms, while the disk is mirrored to a target with 500 ms of latency."""
    chosen, rows = patched_qemu(), []
    for version in qemu_versions():
        qemu = chosen if version == version_of(chosen) else patched_qemu(version)
        rows += _beside_a_mirror(effort.folder / version, qemu, effort.choose(20, 5))
    return rows


def run_tpm(effort: Effort) -> Results:
    """At 100 ms, while swtpm is stopped for 4 s at a time."""
    store = effort.folder / "store"
    with Swtpm(effort.folder / "tpm") as tpm, Vm(effort.folder / "vm", extra=tpm.arguments) as vm:

        def stop_it() -> None:
            for _ in effort.repeats:
                time.sleep(3)
                with tpm.stopped():
                    time.sleep(4)

        vm.boot().run("workload ram 16 1000")
        seconds = 7 * len(effort.repeats) + 2
        with protected(vm, store, "100ms") as run:
            rows = _pauses("swtpm running", vm, run, 5, lambda: None)
            rows += _pauses("swtpm stopped for 4 s", vm, run, seconds, stop_it)
        rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, "latest")
        vm.check()
    return rows
