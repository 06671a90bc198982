"""Instant restores into a new QEMU, and instant rewinds."""

import collections
import contextlib
import os
import re
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import peers, workloads
from benchmarks.measuring import warm_memory
from benchmarks.protecting import protected
from benchmarks.results import MB, Effort, Results, Row
from consnap_agent import units
from tests.functional import rig
from tests.guest import debian
from tests.guest.libvirtd import Libvirtd
from tests.guest.vm import CONSNAP, STOCK_QEMU, Disk, Vm

_PATIENCE = 900
_RATE = 5000
Samples = dict[str, list[float]]


@contextlib.contextmanager
def libvirtd_in(folder: Path) -> Iterator[Libvirtd]:
    folder.parent.chmod(0o755)
    folder.mkdir()
    with Libvirtd(folder) as daemon, mock.patch.dict(os.environ, LIBVIRT_DEFAULT_URI=daemon.uri):
        yield daemon
    shutil.rmtree(folder)


@contextlib.contextmanager
def _stored(folder: Path, memory: int, used: int, disk_data: int) -> Iterator[Libvirtd]:
    """A domain that is off, and whose store has three points. Sizes of memory are in MiB."""
    with libvirtd_in(folder) as daemon:
        disk = (
            workloads.full_disk(folder, disk_data) if disk_data else Disk.create(folder, "d", "1G")
        )
        daemon.start("vm", disk, memory=memory)
        with daemon.guest() as guest:
            guest.run(f"workload ram {used} {_RATE}", _PATIENCE)
        command = [
            CONSNAP,
            "protect",
            "--domain",
            "vm",
            "--store",
            folder / "store",
            "--count",
            "3",
        ]
        subprocess.run(command, check=True, capture_output=True, timeout=_PATIENCE)
        daemon.virsh("destroy", "vm")
        disk.path.unlink()
        yield daemon


def _restore(daemon: Libvirtd, samples: Samples, way: str, to_the_end: bool = True) -> None:
    """All times count from the start of the command."""
    folder, options = daemon.folder, ["--instant"] if way == "instant" else []
    command = [CONSNAP, "restore", *options, "--domain", "vm", "--store", folder / "store"]
    warm_memory(5 * 2**30)
    started = time.perf_counter()
    with subprocess.Popen(
        [*command, "--disk-dir", folder / "new", "latest"], stdout=subprocess.PIPE
    ) as process:
        assert process.stdout and b"runs from point" in process.stdout.readline()
        with daemon.guest() as guest:
            guest.run("true")
            samples[way].append(time.perf_counter() - started)
            if not to_the_end:
                process.kill()
            elif way == "instant":
                tag = guest.send(f"workload stalls {max(int(samples['plain'][0] / 2), 1)}")
                assert process.wait(_PATIENCE) == 0
                samples["loaded"].append(time.perf_counter() - started)
                p99, longest = map(float, guest.reply(tag).split())
                samples["p99"].append(p99)
                samples["longest"].append(longest)
                samples["after"].append(float(guest.run("workload stalls 2").split()[1]))
                guest.check()
    daemon.virsh("destroy", "vm")
    shutil.rmtree(folder / "new")


def _stock_loads(effort: Effort, memory: int, used: int) -> list[float]:
    """With no libvirt, from a stream that is cached."""
    folder, seconds = effort.folder / "stock", []
    size = {"memory": f"{memory}M", "load": f"{used} {_RATE}"}
    with workloads.synthetic_guest(folder, STOCK_QEMU, **size) as peer:
        peers.snapshot(peer, "stop-and-copy", folder / "stream")
    for _ in effort.repeats:
        warm_memory(5 * 2**30)
        started = time.perf_counter()
        with Vm(folder / "copy", qemu=STOCK_QEMU, **peer.options) as copy:
            copy.load(folder / "stream").qmp("cont")
            copy.run("true")
            seconds.append(time.perf_counter() - started)
    shutil.rmtree(folder)
    return seconds


def run(effort: Effort) -> Results:
    memory, used = effort.choose((4608, 4096), (1280, 1024))
    samples: Samples = collections.defaultdict(list)
    stock = _stock_loads(effort, memory, used)
    with _stored(effort.folder / "run", memory, used, 0) as daemon:
        for _ in effort.repeats:
            for way in ("plain", "instant"):
                _restore(daemon, samples, way)
    plain, instant, loaded = (np.median(samples[key]) for key in ("plain", "instant", "loaded"))
    return [
        Row(f"Until the guest answers, {used // 1024} GiB in use: plain, s", samples["plain"]),
        Row("The same, instant, s", samples["instant"]),
        Row("The same, from a stock stream, s", stock),
        Row("Instant over plain", instant / plain, 0.2),
        Row("Instant over the stock stream", instant / np.median(stock), 1),
        Row("Until all is loaded, s", samples["loaded"]),
        Row("That over plain", loaded / plain, 1.5),
        Row("The guest's p99 stall meanwhile, ms", samples["p99"]),
        Row("Its longest, ms", samples["longest"]),
        Row("Its longest in 2 s afterwards, ms", samples["after"]),
    ]


def run_sizes(effort: Effort) -> Results:
    large = effort.choose((8192, 7168, 20_000 * MB), (2048, 1536, 1000 * MB))
    rows, medians = [], []
    for memory, used, disk_data in ((512, 384, 0), large):
        samples: Samples = collections.defaultdict(list)
        with _stored(effort.folder / "run", memory, used, disk_data) as daemon:
            for _ in range(effort.choose(5, 1)):
                _restore(daemon, samples, "instant", to_the_end=False)
        size = f"{memory} MiB with {disk_data // (1000 * MB)} GB of disk data"
        rows.append(Row(f"Until the guest answers, {size}, s", samples["instant"]))
        medians.append(np.median(samples["instant"]))
    return [*rows, Row("The large one over the small one", medians[1] / medians[0], 1.5)]


def _rewind(vm: Vm, store: Path, point: int, *options: str) -> tuple[float, float, float]:
    """Return the ms from QEMU's STOP to its RESUME, those that the command gives, and the MB."""
    peers.forget_events(vm)
    output = rig.consnap("rewind", *options, "--qmp", vm.qmp_path, "--store", store, point).stdout
    match = re.search(r"(?:wrote|loading) (.*), with the guest paused for (.*)", output)
    assert match
    downtime, said = peers.last_pause_ms(vm), units.parse_duration(match[2]) / units.MILLISECOND
    debian.wait_for_transactions(vm)
    debian.assert_balanced(vm)
    return downtime, said, units.parse_size(match[1]) / MB


def run_rewinds(effort: Effort) -> Results:
    store, seconds = effort.folder / "store", effort.choose(30, 5)
    churn = "head -c 400M /dev/urandom >/var/tmp/churn && sync"
    cases = {
        "Plain": ("true", []),
        "Instant": ("true", ["--instant"]),
        "Instant, after 400 MB were written": (churn, ["--instant"]),
    }
    samples = collections.defaultdict(list)
    with debian.machine(effort.folder / "vm") as vm:
        debian.start_pgbench(vm.boot(debian.BOOT_PATIENCE))
        with protected(vm, store, "100ms", skip=10):
            for _ in range(effort.choose(5, 1)):
                for name, (meanwhile, options) in cases.items():
                    point, due = rig.newest_id(store), time.monotonic() + seconds
                    vm.run(meanwhile, _PATIENCE)
                    time.sleep(max(due - time.monotonic(), 0))
                    samples[name].append(_rewind(vm, store, point, *options))
    rows: Results = []
    for name, found in samples.items():
        downtimes, said, sizes = zip(*found, strict=True)
        rows.append(Row(f"{name}: downtime, ms", downtimes, 40 if cases[name][1] else None))
        rows.append(Row("As the command gives it, ms", said))
        rows.append(Row("What was to be loaded, MB", sizes))
    return rows
