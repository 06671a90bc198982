"""Snapshots of the whole VM: the paper's figures 5 and 6."""

import shutil
import time
from concurrent import futures
from pathlib import Path

import numpy as np

from benchmarks import peers, protecting, workloads
from benchmarks.measuring import warm_memory
from benchmarks.protecting import CONSNAP_METHOD
from benchmarks.results import MB, Effort, Figure, Panel, Results, Row
from tests.guest.vm import STOCK_QEMU, Vm

METHODS = (CONSNAP_METHOD, *peers.METHODS)
_STEP_SECONDS = 0.25


def _snapshot(method: str, vm: Vm, folder: Path) -> peers.Snapshot:
    if method != CONSNAP_METHOD:
        return peers.snapshot(vm, method, folder / "stream")
    shutil.rmtree(folder / "store", ignore_errors=True)
    point = protecting.first_point(vm, folder / "store")
    return peers.Snapshot(point.pause_ms, point.duration_ms / 1000, point.stored_bytes)


def _follow_download(panel: Panel, method: str, vm: Vm, folder: Path) -> None:
    server = workloads.file_server()
    with futures.ThreadPoolExecutor() as pool:
        for step in range(-4, 20):
            if step == 0:
                taking = pool.submit(_snapshot, method, vm, folder)
            before = server.sent_bytes
            time.sleep(_STEP_SECONDS)
            rate = (server.sent_bytes - before) / _STEP_SECONDS / MB
            panel.add(method, (step + 0.5) * _STEP_SECONDS, rate)
        taking.result()


def run(effort: Effort) -> Results:
    pause, duration, size = (
        Panel(label, log=log)
        for label, log in (("pause, ms", "y"), ("duration, s", ""), ("MB", ""))
    )
    download = Panel("download, MB/s", "seconds from the command")
    for name in effort.choose(list(workloads.WORKLOADS), ["synthetic"]):
        with (
            workloads.running(name, effort.folder / "stock", STOCK_QEMU) as peer,
            workloads.running(name, effort.folder / "vm") as vm,
        ):
            for _ in effort.repeats:
                for method in METHODS:
                    guest, other = (vm, peer) if method == CONSNAP_METHOD else (peer, vm)
                    with workloads.without(other):
                        warm_memory()
                        taken = _snapshot(method, guest, effort.folder)
                        if name == "download":
                            _follow_download(download, method, guest, effort.folder)
                    pause.add(method, name, taken.pause_ms)
                    duration.add(method, name, taken.seconds)
                    size.add(method, name, taken.size / MB)
            with workloads.without(peer):
                protecting.check_store(name, vm, effort.folder / "store")

    ours, theirs = (duration.series[method]["synthetic"] for method in METHODS[:2])
    results: Results = [
        Row("First point, s", ours),
        Row("Its pause, ms", pause.series[CONSNAP_METHOD]["synthetic"]),
        Row("Stock stop-and-copy, until durable, s", theirs),
        Row("Its pause, ms", pause.series["stop-and-copy"]["synthetic"]),
        Row("First point over stop-and-copy", np.median(ours) / np.median(theirs), 1),
        Figure("full", "One snapshot of the whole VM", [pause, duration, size]),
    ]
    if download.series:
        results.append(Figure("download", "A download around one full snapshot", [download]))
    return results
