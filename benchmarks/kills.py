"""SIGKILL at random moments: no point that was ever listed may be lost or wrong."""

import random
import shutil
import time
from pathlib import Path

from benchmarks.results import Effort, Results, Row
from consnap_agent.store.verify import verify
from tests.functional import oracle, rig
from tests.guest.vm import NICS, Disk, Vm, patched_qemu

AGENT_KILLS = 100
QEMU_KILLS = 20


def _listed(store: Path) -> set[tuple[int, int]]:
    if not rig.open_store(store).exists():
        return set()
    with rig.open_store(store).reading() as history:
        return {(point.id, point.taken_at) for point in history.catalog.points()}


def _revive(vm: Vm, store: Path, folder: Path) -> Vm:
    """Go on from the newest point, so that any error in it shows in the guest's own checks."""
    shutil.rmtree(folder / "export", ignore_errors=True)
    rig.consnap("export", "--store", store, "latest", folder / "export")
    vm = vm.restored(folder / "export", folder, patched_qemu())
    vm.load(folder / "export/state.migration").qmp("cont")
    return vm


def run(effort: Effort) -> Results:
    folder = effort.folder
    chance, store = random.Random(0), folder / "store"
    victims = ["agent"] * AGENT_KILLS + ["qemu"] * QEMU_KILLS
    chance.shuffle(victims)
    ever_listed: set[tuple[int, int]] = set()
    lost: set[tuple[int, int]] = set()
    compared = unequal = 0

    vm = Vm(folder, cpus=2, disks=[Disk.create(folder, "disk0")], extra=NICS)
    try:
        vm.boot().run("workload ram 16 2000 && workload trim /dev/vda 2 200")
        vm.start_network_load(200)
        for turn, victim in enumerate(victims):
            with rig.Protect(vm, store, "--interval", "20ms") as protect:
                # From its start, through the first point, into the steady state
                if victim == "qemu":
                    protect.wait_for_points(1)
                time.sleep(chance.uniform(0, 0.5) if victim == "qemu" else chance.uniform(0.2, 1.3))
                ever_listed |= _listed(store)
                if victim == "qemu":
                    vm.kill()
            lost |= ever_listed - _listed(store)

            if victim == "qemu":
                vm = _revive(vm, store, folder)
                vm.check()
            elif turn % 10 == 0:
                # The first point after a kill builds on what the engine has tracked through it.
                vm.qmp("stop")
                rig.consnap("protect", "--qmp", vm.qmp_path, "--store", store, "--count", 1)
                compared += 1
                unequal += bool(rig.differences(store, rig.newest_id(store), oracle.dump(vm)))
                vm.qmp("cont")
        vm.check()
    finally:
        vm.kill()

    report = verify(rig.open_store(store))
    return [
        Row(
            f"Points after {AGENT_KILLS} kills of the agent and {QEMU_KILLS} of QEMU", report.points
        ),
        Row("Listed points that were lost", len(lost), 0),
        Row(
            "Points or files that fail verify", len(report.damaged_points) + len(report.problems), 0
        ),
        Row(f"Points that differ from the oracle's dump, of {compared}", unequal, 0),
    ]
