"""The interval that a store on CephFS holds."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import cloud, protecting, workloads
from benchmarks.results import Effort, Results, Row
from tests.cloud import rig

_SECONDS = 15


def _measure() -> dict[str, list[float]]:
    rig.services("start", "ceph-mds")
    rig.services("start", "ceph-fuse")
    found, store = {}, rig.STATE / "cephfs/benchmark"
    with (
        tempfile.TemporaryDirectory(dir=rig.STATE) as folder,
        workloads.synthetic_guest(Path(folder, "vm")) as vm,
    ):
        for interval in ("1s", "100ms", "20ms"):
            with protecting.protected(vm, store, interval, skip=4) as run:
                time.sleep(_SECONDS)
                points = run.points()
            mean = float(np.mean(protecting.intervals_ms(points)))
            found[f"Asked for {interval}: mean interval, ms"] = [mean]
            found[f"Asked for {interval}: until durable, ms"] = [p.duration_ms for p in points]
        protecting.check_store("synthetic", vm, store)
    return found


def run(effort: Effort) -> Results:
    found = cloud.measure_inside(effort.folder, __name__, "--ceph")
    assert isinstance(found, dict)
    return [Row(name, samples) for name, samples in found.items()]


if __name__ == "__main__":
    cloud.report(_measure)
