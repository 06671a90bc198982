"""The flush controller's modes, with guest and store on one slow disk: the paper's figure 7."""

import contextlib
import os
import time

import numpy as np

from benchmarks import protecting, slow_disk, workloads
from benchmarks.protecting import CONSNAP_METHOD, protected
from benchmarks.results import MB, Effort, Figure, Panel, Results, Row
from tests.guest.vm import Disk, Vm

ALLOWANCE = 60 * MB
_FIO = (
    "fio --name=f --filename=/dev/vdb --size=32M --rw=randrw --bs=64k --direct=1 --iodepth=8 "
    "--ioengine=libaio --time_based --runtime=1h --refill_buffers --buffer_compress_percentage=50"
)


def _progress(vm: Vm) -> np.ndarray:
    (stats,) = (s["stats"] for s in vm.qmp("query-blockstats") if s["device"] == "drive-data")
    return np.array([(stats["rd_bytes"] + stats["wr_bytes"]) / MB, time.monotonic()])


def run(effort: Effort) -> Results:
    throughput, interval, duration = map(Panel, ("fio, MB/s", "interval, s", "duration, s"))
    with slow_disk.file_system(effort.folder, ALLOWANCE) as top:
        store, data = top / "store", Disk.create(top, "data", drive="cache=none")
        # Reading a hole would not reach the disk.
        data.path.write_bytes(os.urandom(data.path.stat().st_size))
        with workloads.programs_guest(effort.folder / "vm", None, data) as vm:
            with protected(vm, store, "1s", skip=1):
                workloads.start("fio", vm, _FIO)
            for _ in effort.repeats:
                for mode in ("no snapshots", "off", "fixed", "adaptive"):
                    with contextlib.ExitStack() as stack:
                        if mode in ("off", "fixed", "adaptive"):
                            pacing = ["--flush-mode", mode, "--io-limit", f"{ALLOWANCE}B"]
                            run = stack.enter_context(protected(vm, store, "1s", *pacing))
                        before = _progress(vm)
                        time.sleep(5)
                        if mode != "no snapshots":
                            # From one commit to another, so that bursts count in full
                            points = run.wait_for(len(run.points()) + 1)
                            duration.add(
                                CONSNAP_METHOD, mode, *(p.duration_ms / 1e3 for p in points)
                            )
                        megabytes, seconds = _progress(vm) - before
                    throughput.add(CONSNAP_METHOD, mode, megabytes / seconds)
                    if mode != "no snapshots":
                        interval.add(CONSNAP_METHOD, mode, seconds / len(points))
            protecting.check_store("fio", vm, store)

    rates = throughput.series[CONSNAP_METHOD]
    alone = np.median(rates["no snapshots"])
    rows: Results = [Row("fio with no snapshots, MB/s", rates["no snapshots"])]
    for mode, seconds in interval.series[CONSNAP_METHOD].items():
        kept, at_least = [100 * rate / alone for rate in rates[mode]], {"adaptive": 90}.get(mode)
        rows += [
            Row(f"Flush mode {mode}: what fio keeps, %", kept, at_least=at_least),
            Row(f"Flush mode {mode}: interval, s", seconds),
        ]
    title = "Guest and store on one disk of 60 MB/s"
    return [*rows, Figure("contention", title, [throughput, interval, duration])]
