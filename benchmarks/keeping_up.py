"""Guests as busy as those on real hardware: fast changes to RAM, and scattered writes to a disk."""

import os
import shutil
import time
from pathlib import Path

import numpy as np

from benchmarks import protecting, workloads
from benchmarks.measuring import cpu_shares, proc_field, seconds_of
from benchmarks.protecting import CONSNAP_METHOD, RELEASED, intervals_ms, protected
from benchmarks.results import MB, Effort, Results, Row
from consnap_agent.machine import PAGE_SIZE
from tests.functional import rig
from tests.guest.vm import MIB, Vm

_TARGET_RATE = 50_000
_HOLDS_MS = 1010
_MOST_CATCHING_UP_SECONDS = 75


def _disk_speed(folder: Path) -> float:
    """MB/s for large appends, synced at the end."""
    piece, count = os.urandom(MIB), 2048
    with open(folder / "probe", "wb", buffering=0) as file:
        seconds = seconds_of(
            lambda: ([file.write(piece) for _ in range(count)], os.fdatasync(file.fileno()))
        )
    (folder / "probe").unlink()
    return count * MIB / MB / seconds


def _catch_up(run: protecting.Run) -> float:
    """The first point leaves a backlog. Return the seconds until it is gone, or infinity."""
    started = time.perf_counter()
    while time.perf_counter() - started < _MOST_CATCHING_UP_SECONDS:
        newest = run.wait_for(1)[-1]
        run.mark = newest.id
        if newest.duration_ms < 1000:
            elapsed = time.perf_counter() - started
            run.skip(2)
            return elapsed
    return np.inf


def _at_rate(effort: Effort, rate: int, methods: tuple[str, ...]) -> tuple[Results, float]:
    """Return the rows, and the pages a second that ConSnap has stored if it held 1 s."""
    rows: Results = []
    held, store, seconds = 0.0, effort.folder / "store", effort.choose(15, 5)
    with Vm(effort.folder / "vm", memory="4G") as vm:
        vm.boot().run(f"workload dense 3000 {rate}")
        for method in methods:
            with protected(vm, store, "1s", method=method, skip=0) as run:
                backlog = _catch_up(run)
                (before,), started = vm.loads(), time.perf_counter()
                (share,) = cpu_shares(seconds, run.process.pid)
                (after,), elapsed = vm.loads(), time.perf_counter() - started
                points = run.wait_for(3)
            protecting.release(vm)
            interval, name = np.mean(intervals_ms(points)), f"{rate:,} asked of the guest, {method}"
            written = (after.operations - before.operations) / elapsed
            is_target = (rate, method) == (_TARGET_RATE, CONSNAP_METHOD)
            least = 0.98 * rate if is_target else None
            if np.isfinite(backlog):
                rows.append(Row(f"{name}: until the first point within 1 s, s", backlog))
            rows += [
                Row(f"{name}: pages written a second", written, at_least=least),
                Row(f"{name}: mean interval, ms", interval, _HOLDS_MS if is_target else None),
                Row(f"{name}: the agent's CPU, % of a core", 100 * share),
            ]
            if method == CONSNAP_METHOD and interval <= _HOLDS_MS:
                held = np.mean([point.ram_pages for point in points]) * 1000 / interval
            if is_target:
                protecting.check_store("synthetic", vm, store)
            shutil.rmtree(store)
    return rows, held


def run_busy(effort: Effort) -> Results:
    """A guest of 4 GiB rewrites random pages with noise, and is protected at 1 s."""
    rows, highest = _at_rate(effort, _TARGET_RATE, (CONSNAP_METHOD, RELEASED))
    for rate in effort.choose((75_000, 100_000, 150_000), ()) if highest else ():
        more, held = _at_rate(effort, rate, (CONSNAP_METHOD,))
        rows, highest = rows + more, max(highest, held)
        if not held:
            break
    speed = np.median([_disk_speed(effort.folder) for _ in effort.repeats])
    return [
        *rows,
        Row("The most pages stored a second while 1 s held", highest),
        Row("The disk's own speed, MB/s", speed),
        Row("Those pages, % of that speed", 100 * highest * PAGE_SIZE / MB / speed),
    ]


def _guest_disk_io(vm: Vm) -> np.ndarray:
    """The bytes that the guest has written, and those that QEMU has read for anyone else."""
    (disk,) = vm.qmp("query-blockstats")
    read = proc_field(vm.process.pid, "io", "read_bytes") - disk["stats"]["rd_bytes"]
    return np.array([disk["stats"]["wr_bytes"], read])


def run_scattered(effort: Effort) -> Results:
    """200 random writes of 4 KiB a second, to a full disk of 1 GiB, at 100 ms."""
    rows: Results = []
    store, disk = effort.folder / "store", workloads.full_disk(effort.folder, 1024 * MIB)
    with Vm(effort.folder / "vm", disks=[disk]) as vm:
        vm.boot().run("workload disk /dev/vda 1024 200")
        for method in (CONSNAP_METHOD, RELEASED):
            with protected(vm, store, "100ms", method=method, skip=10) as run:
                before = _guest_disk_io(vm)
                (share,) = cpu_shares(effort.choose(15, 4), run.process.pid)
                written, read = _guest_disk_io(vm) - before
                points = run.points()
            protecting.release(vm)
            captured = sum(point.disk_bytes for point in points)
            stored = sum(point.stored_bytes for point in points)
            most = 2 if method == CONSNAP_METHOD else None
            rows += [
                Row(f"{method}: bytes captured for each one written", captured / written, most),
                Row(f"{method}: bytes read from the guest's disk for each", read / written, most),
                Row(f"{method}: bytes stored for each, with RAM's", stored / written),
                Row(f"{method}: the agent's CPU, % of a core", 100 * share),
            ]
            # The guest would take minutes to check its whole disk.
            if method == CONSNAP_METHOD:
                rig.consnap("verify", "--store", store)
            shutil.rmtree(store)
    return rows


def _restart(vm: Vm, store: Path, method: str) -> tuple[float, float, float]:
    """Return the seconds of the first point and of the next agent's, and the agent's peak MB."""
    with protected(vm, store, "1s", method=method, skip=0) as run:
        first, *_ = run.wait_for(3)
        memory = proc_field(run.process.pid, "status", "VmHWM") / MB
        run.stop()
    with protected(vm, store, "1s", method=method, skip=0) as run:
        following, *_ = run.wait_for(1)
    protecting.release(vm)
    shutil.rmtree(store)
    return first.duration_ms / 1000, following.duration_ms / 1000, memory


def run_restart(effort: Effort) -> Results:
    """The agent is stopped and started again, beside a full disk and one ten times as large."""
    rows: Results = []
    nexts = []
    for size in effort.choose((600, 6000), (100, 1000)):
        disk, found = workloads.full_disk(effort.folder, size * MIB), {}
        with Vm(effort.folder / "vm", memory="512M", disks=[disk]) as vm:
            vm.boot().run("workload ram 300 1000 && workload disk /dev/vda 100 20")
            for method in (CONSNAP_METHOD, RELEASED):
                runs = [_restart(vm, effort.folder / "store", method) for _ in effort.repeats]
                found[method] = first, following, memory = np.array(runs).T
                name, is_ours = f"{size:,} MiB, {method}", method == CONSNAP_METHOD
                rows += [
                    Row(f"{name}: first point, s", first),
                    Row(f"{name}: next point after a restart, s", following),
                    Row(
                        f"{name}: that over the first", following / first, 0.1 if is_ours else None
                    ),
                    Row(f"{name}: the agent's peak memory, MB", memory),
                ]
        ours, theirs = (np.median(found[method], axis=1) for method in found)
        rows.append(Row(f"{size:,} MiB: memory over the release's", ours[2] / theirs[2], 1.1))
        nexts.append(ours[1])
    return [
        *rows,
        Row("The next point with ten times the disk, over the other", nexts[1] / nexts[0], 1.1),
    ]
