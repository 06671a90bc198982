"""Twenty minutes at 100 ms with short tiers: everything must level off."""

import os
import time
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.measuring import family, proc_field
from benchmarks.results import MB, Effort, Results, Row
from consnap_agent.store.verify import verify
from tests.functional import rig

RETENTION = "all:10s,1s:1m,10s:4m"
# No multiple of reclamation's period, so that the samples meet every phase of it
_SAMPLE_SECONDS = 7.3


def _size_and_live_data(store: Path) -> tuple[int, int]:
    """Live data is the compressed pages and clusters that some listed point holds."""
    opened = rig.open_store(store)
    with opened.reading() as history:
        size, owned = opened.size(), map(history.owned_frames, history.catalog.points())
        return size, sum(int(entries["length"].sum()) for entries in owned)


def _sample(agent: int, qemu: int, store: Path) -> dict[str, float]:
    pids = family(agent)
    size, live = _size_and_live_data(store)
    return {
        "Agent's memory with reclamation, MB": sum(proc_field(p, "status", "VmRSS") for p in pids)
        / MB,
        "QEMU's memory, MB": proc_field(qemu, "status", "VmRSS") / MB,
        "Descriptors of both": sum(len(os.listdir(f"/proc/{p}/fd")) for p in (*pids, qemu)),
        "Files in the store": sum(1 for _ in store.rglob("*")),
        "Store size, MB": size / MB,
        "overhead": size / live,
        "captured": proc_field(agent, "io", "wchar"),
        "reclaimed": sum(proc_field(pid, "io", "wchar") for pid in pids[1:]),
    }


def run(effort: Effort) -> Results:
    store, samples = effort.folder / "store", []
    with workloads.synthetic_guest(effort.folder / "vm") as vm:
        with rig.Protect(vm, store, "--interval", "100ms", "--retain", RETENTION) as protect:
            first, started = protect.wait_for_points(), time.monotonic()
            while time.monotonic() - started < effort.choose(1200, 60):
                time.sleep(_SAMPLE_SECONDS)
                samples.append(_sample(protect.process.pid, vm.process.pid, store))
            interval = (time.monotonic() - started) / (rig.newest_id(store) - first)
            protect.stop()
        vm.check()
    with rig.restored(vm, store, rig.points(store)[0]["id"]) as copy:
        copy.check()

    series = {name: np.array([sample[name] for sample in samples]) for name in samples[0]}
    half = len(samples) // 2
    captured, reclaimed, overhead = (
        series.pop(n)[half:] for n in ("captured", "reclaimed", "overhead")
    )
    rows = [Row("Mean interval, ms", 1000 * interval)]
    for name, values in series.items():
        third, fourth = (float(np.mean(part)) for part in np.array_split(values[half:], 2))
        rows += [
            Row(name, fourth),
            Row("Its growth from the third quarter", fourth / third, 1.05),
        ]
    return [
        *rows,
        Row(
            "Bytes that reclamation writes for each captured",
            np.ptp(reclaimed) / np.ptp(captured),
            2,
        ),
        Row("Store size over live data, at its highest", float(overhead.max()), 1.3),
        Row("Points that fail verify", len(verify(rig.open_store(store)).damaged_points), 0),
    ]
