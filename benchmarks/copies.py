"""Copies in radosgw's S3: what a steady one uploads, and how fast a point comes back."""

import contextlib
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import boto3
import numpy as np

from benchmarks import cloud, protecting, workloads
from benchmarks.measuring import seconds_of, warm_memory
from benchmarks.results import MB, Effort, Results, Row
from consnap_agent.keys import key_file
from tests.ceph.bad_network import Proxy
from tests.cloud import rig as cloud_rig
from tests.functional import rig
from tests.guest.vm import CONSNAP, Vm, wait_for

_STEADY_SECONDS, _IDLE_SECONDS = 90, 60
_TARGETS = {
    "uploaded over needed": {"at_most": 1.2},
    "requests a second": {"at_most": 1},
    "speed over the download's": {"at_least": 0.5},
    "object's size, MB": {"at_least": 1},
}
# The rest of the cloud would take its share of the two cores.
_UNUSED = (
    *("consnap-agent1", "consnap-agent2", "consnap-controller1", "consnap-controller2"),
    *("nova-compute1", "nova-compute2", "neutron-agent1", "neutron-agent2"),
)
_DOWNLOAD = "import boto3, sys; boto3.client('s3').download_file('copies', 'plain', sys.argv[1])"

Samples = dict[str, list[float]]


@contextlib.contextmanager
def _following(store: Path, copy: str, *options: str) -> Iterator[Proxy]:
    """Yields once the first points are there. The proxy counts what follows."""
    rig.consnap(*(order := ["copy", "--store", str(store), "--to", copy, *options]), timeout=600)
    with Proxy() as proxy:
        environment = os.environ | {"AWS_ENDPOINT_URL": proxy.url}
        command = [CONSNAP, *order, "--follow"]
        with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
            try:
                yield proxy
            finally:
                process.kill()


def _needed(store: Path, ids: list[int]) -> int:
    """What the points after the first add, if each changed unit is stored once."""
    with rig.open_store(store).reading() as history:
        points, needed = list(map(history.point, ids)), 0
        for since, point in itertools.pairwise(points):
            changes = history.changes(point, since)
            # A delta on a key that none of these points has is worth no more than a whole frame.
            has_new_key = (changes["key_length"] > 0) & (changes["key_position"] >= since.end)
            needed += int(np.where(has_new_key, changes["key_length"], changes["length"]).sum())
    return needed


def _steady(name: str, vm: Vm, store: Path, copy: str) -> Samples:
    with (
        protecting.protected(vm, store, "100ms") as run,
        _following(store, copy, "--retain", "10s:1d") as proxy,
    ):
        first = rig.newest_id(copy)
        time.sleep(_STEADY_SECONDS)
        run.stop()
        last = rig.newest_id(store)
        wait_for(lambda: rig.newest_id(copy) == last, "the copy's last round")
    ids = [point["id"] for point in rig.points(copy) if point["id"] >= first]
    puts = [(path, size) for method, path, size in proxy.requests if method == "PUT"]
    return {
        f"{name}: uploaded over needed": [sum(size for _, size in puts) / _needed(store, ids)],
        f"{name}: a data object's size, MB": [
            size / MB for path, size in puts if "/objects/" in path
        ],
    }


def _idle(vm: Vm, store: Path) -> Samples:
    with protecting.protected(vm, store, "100ms"), _following(store, "s3://copies/idle") as proxy:
        time.sleep(_IDLE_SECONDS)
    return {
        "idle, with every point copied: requests a second": [len(proxy.requests) / _IDLE_SECONDS]
    }


def _restore(store: Path, copy: str, folder: Path) -> Samples:
    """The newest point, whose pages lie among those of all the earlier ones."""
    with rig.open_store(store).reading() as history:
        point = history.point(history.catalog.last_id)
        state = history.changes(point, None)
        size = int(state["length"].sum() + state["key_length"].sum())
    with open(plain := folder / "plain", "wb") as file:
        file.write(os.urandom(size))
    boto3.client("s3").upload_file(str(plain), "copies", "plain")

    def export(source: object) -> None:
        rig.consnap("export", "--store", source, point.id, folder / "export", timeout=600)

    ways = {
        "download": lambda: subprocess.run([sys.executable, "-c", _DOWNLOAD, plain], check=True),
        "copy": lambda: export(copy),
        "store": lambda: export(store),
    }
    seconds: Samples = {way: [] for way in ways}
    for _, (way, action) in itertools.product(range(3), ways.items()):
        plain.unlink(missing_ok=True)
        shutil.rmtree(folder / "export", ignore_errors=True)
        warm_memory()
        seconds[way].append(seconds_of(action))
    return {
        "The point's stored size, MB": [size / MB],
        "The copy's size, among which it lies, MB": [rig.open_store(copy).size() / MB],
        "A plain download of as many bytes, s": seconds["download"],
        "An export from the store, s": seconds["store"],
        "An export from the copy, s": seconds["copy"],
        "Its speed over the download's": np.divide(seconds["download"], seconds["copy"]).tolist(),
    }


def _measure() -> Samples:
    cloud_rig.services("stop", *_UNUSED)
    found: Samples = {}
    with tempfile.TemporaryDirectory(dir=cloud_rig.STATE) as name:
        key_file.create(key := Path(name, "key"))
        os.environ[key_file.VARIABLE] = str(key)
        for workload in ("idle", "compile", "synthetic"):
            store, copy = Path(name, workload), f"s3://copies/{workload}"
            with workloads.running(workload, Path(name, "vm")) as vm:
                found |= (
                    _idle(vm, store) if workload == "idle" else _steady(workload, vm, store, copy)
                )
        found |= _restore(store, copy, Path(name))
        rig.consnap("verify", "--store", copy, timeout=600)
    return found


def run(effort: Effort) -> Results:
    found = cloud.measure_inside(effort.folder, __name__, "--ceph")
    assert isinstance(found, dict)

    def target(name: str) -> dict[str, float]:
        return next((bound for end, bound in _TARGETS.items() if name.endswith(end)), {})

    return [Row(name, samples, **target(name)) for name, samples in found.items()]


if __name__ == "__main__":
    cloud.report(_measure)
