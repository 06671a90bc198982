"""A rewind and a cold restore, against loading a stock stream into a new QEMU."""

import re
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np

from benchmarks import peers, workloads
from benchmarks.measuring import drop_cached, seconds_of, warm_memory
from benchmarks.protecting import protected
from benchmarks.results import MB, Effort, Results, Row
from consnap_agent import units
from tests.functional import rig
from tests.guest.vm import CONSNAP, STOCK_QEMU, Vm, wait_for


def _save_stock_stream(name: str, folder: Path) -> Vm:
    """Return the machine, ended, whose stream is folder/stream."""
    with workloads.running(name, folder / "stock", STOCK_QEMU, keep=True) as peer:
        peers.snapshot(peer, "stop-and-copy", folder / "stream")
    return peer


def _load_stock_stream(peer: Vm, folder: Path) -> float:
    warm_memory()
    with Vm(folder / "copy", qemu=STOCK_QEMU, **peer.options) as copy:
        return seconds_of(lambda: copy.load(folder / "stream"))


def _rewinds(effort: Effort, folder: Path) -> Results:
    peer, downtimes, sizes, loads = _save_stock_stream("compile", folder), [], [], []
    with workloads.running("compile", folder / "vm") as vm:
        for _ in range(effort.choose(5, 1)):
            with protected(vm, folder / "store", "100ms"):
                time.sleep(10.5)
                address = ["--qmp", vm.qmp_path, "--store", folder / "store"]
                output = rig.consnap("rewind", *address, "10s ago").stdout
            workloads.check("compile", vm)
            match = re.search(r"wrote (.*), with the guest paused for (.*)", output)
            assert match
            sizes.append(units.parse_size(match[1]) / MB)
            downtimes.append(units.parse_duration(match[2]) / units.MILLISECOND)
            vm.qmp("stop")
            loads.append(1000 * _load_stock_stream(peer, folder))
            vm.qmp("cont")
    return [
        Row("Rewind of the compile by 10 s: downtime, ms", downtimes),
        Row("What it wrote, MB", sizes),
        Row("Loading that guest's stock stream, ms", loads),
        Row("Downtime over loading", np.median(downtimes) / np.median(loads), 0.1),
    ]


def _restore_cold(vm: Vm, folder: Path) -> float:
    """From the start of `consnap export --stream` until the guest could run."""
    warm_memory()
    out, started = folder / "out", time.perf_counter()
    command = [CONSNAP, "export", "--stream", "--store", folder / "store", "latest", out]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL), vm.restored(out, out) as copy:
        wait_for((out / "state.migration").exists, "the pipe")
        copy.load(out / "state.migration")
        seconds = time.perf_counter() - started
        copy.qmp("cont")
        copy.check()
    shutil.rmtree(out)
    return seconds


def _cold_restores(effort: Effort, folder: Path) -> Results:
    peer = _save_stock_stream("synthetic", folder)
    with (
        workloads.synthetic_guest(folder / "vm") as vm,
        protected(vm, folder / "store", "100ms") as run,
    ):
        run.wait_for(effort.choose(100, 10))

    rows: Results = []
    for cached in effort.choose((True, False), (True,)):
        ours, theirs, label = [], [], "cached" if cached else "nothing cached"
        for _ in effort.repeats:
            if not cached:
                drop_cached(folder / "store")
                drop_cached(folder / "stream")
            ours.append(_restore_cold(vm, folder))
            theirs.append(_load_stock_stream(peer, folder))
        rows += [
            Row(f"Cold restore, {label}, s", ours),
            Row(f"Loading a stock stream, {label}, s", theirs),
            Row(
                f"Cold restore over loading, {label}",
                np.median(ours) / np.median(theirs),
                1.25 if cached else 2,
            ),
        ]
    return rows


def run(effort: Effort) -> Results:
    rows: Results = []
    for measure in (_rewinds, _cold_restores):
        (folder := effort.folder / "run").mkdir()
        rows += measure(effort, folder)
        shutil.rmtree(folder)
    return rows
