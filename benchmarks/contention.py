"""The flush controller's modes, with guest and store on one slow disk: the paper's figure 7."""

import contextlib
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import protecting, workloads
from benchmarks.protecting import CONSNAP_METHOD, protected
from benchmarks.results import MB, Effort, Figure, Panel, Results, Row
from tests.guest.vm import Disk, Vm, wait_for

ALLOWANCE = 60 * MB
_FIO = (
    "fio --name=f --filename=/dev/vdb --size=64M --rw=randrw --bs=64k --direct=1 --iodepth=8 "
    "--ioengine=libaio --time_based --runtime=1h --refill_buffers --buffer_compress_percentage=50"
)


@contextlib.contextmanager
def _slow_file_system(folder: Path) -> Iterator[Path]:
    """ext4 on a loop device, whose reads and writes all wait in one throttled queue."""
    image, device, top = folder / "image", folder / "device", folder / "slow"
    subprocess.run(
        ["/sbin/mke2fs", "-qt", "ext4", "-E", "lazy_itable_init=0", image, "8G"], check=True
    )
    device.touch()
    top.mkdir()
    command = [
        "qemu-storage-daemon",
        *("--object", f"throttle-group,id=limit,limits.bps-total={ALLOWANCE}"),
        *("--blockdev", f"file,node-name=file,filename={image},cache.no-flush=on"),
        *("--blockdev", "throttle,node-name=slow,throttle-group=limit,file=file"),
        *("--export", f"fuse,id=slow,node-name=slow,mountpoint={device},writable=on"),
    ]
    with contextlib.ExitStack() as stack:
        stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)
        wait_for(lambda: device.stat().st_size, "the slow disk")
        attach = ["/sbin/losetup", "--find", "--show", "--direct-io=on", device]
        loop = subprocess.check_output(attach, text=True).strip()
        stack.callback(subprocess.run, ["/sbin/losetup", "--detach", loop], check=True)
        subprocess.run(["mount", loop, top], check=True)
        stack.callback(subprocess.run, ["umount", top], check=True)
        yield top


def _progress(vm: Vm) -> np.ndarray:
    (stats,) = (s["stats"] for s in vm.qmp("query-blockstats") if s["device"] == "drive-data")
    return np.array([(stats["rd_bytes"] + stats["wr_bytes"]) / MB, time.monotonic()])


def run(effort: Effort) -> Results:
    throughput, interval, duration = map(Panel, ("fio, MB/s", "interval, s", "duration, s"))
    with _slow_file_system(effort.folder) as top:
        store, data = top / "store", Disk.create(top, "data", "64M", drive="cache=none")
        with workloads.programs_guest(effort.folder / "vm", None, data) as vm:
            with protected(vm, store, "1s", skip=1):
                workloads.start("fio", vm, _FIO)
            for _ in effort.repeats:
                for mode in ("no snapshots", "off", "fixed", "adaptive"):
                    with contextlib.ExitStack() as stack:
                        if mode in ("off", "fixed", "adaptive"):
                            pacing = ["--flush-mode", mode, "--io-limit", f"{ALLOWANCE}B"]
                            run = stack.enter_context(protected(vm, store, "1s", *pacing, skip=1))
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
