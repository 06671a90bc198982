"""The store under real faults, and reclamation beside everything else."""

import random
import signal
import subprocess
import time

import pytest

from consnap_agent.store.file_backend import FileBackend
from tests.functional import rig
from tests.guest.vm import MIB, wait_for


def ids(store):
    return [point["id"] for point in rig.points(store)]


def restores(vm, store, *points):
    vm.kill()
    for point in points:
        with rig.restored(vm, store, point) as copy:
            assert copy.check()


def test_a_file_system_that_hangs_stalls_the_points_but_not_the_guest(busy_vm, folder, stack):
    image, mounted = folder / "fs.img", folder / "fs"
    mounted.mkdir()
    subprocess.run(["mkfs.ext4", "-q", image, "1G"], check=True, capture_output=True)
    subprocess.run(["mount", "-o", "loop", image, mounted], check=True)
    stack.callback(subprocess.run, ["umount", "--lazy", mounted], check=True)
    store = mounted / "store"

    with rig.Protect(busy_vm, store) as protect:
        protect.wait_for_points()
        subprocess.run(["fsfreeze", "--freeze", mounted], check=True)
        try:
            frozen = rig.newest_id(store)
            wait_for(lambda: rig.status(store)["state"] == "stalled", "the status")
            busy_vm.check()
            assert rig.newest_id(store) == frozen
        finally:
            subprocess.run(["fsfreeze", "--unfreeze", mounted], check=True)
        protect.wait_for_points()
        protect.stop()
    assert max(gap["seconds"] for gap in rig.status(store)["gaps"]) > 3
    restores(busy_vm, store, frozen, "latest")


def test_agents_that_are_killed_at_any_moment_lose_no_listed_point(busy_vm, store):
    chance = random.Random(0)
    for _ in range(8):
        with rig.Protect(busy_vm, store, "--interval", "10ms") as protect:
            listed = protect.wait_for_points(1)
            time.sleep(chance.random() / 5)
            protect.process.send_signal(signal.SIGKILL)
        assert ids(store)[:listed] == list(range(1, listed + 1))
    rig.consnap("verify", "--store", store)
    restores(busy_vm, store, listed)


@pytest.fixture
def small_store(folder, stack):
    return stack.enter_context(rig.tmpfs(folder / "small", "size=160M")) / "store"


def fill_up(folder):
    subprocess.run(["dd", "if=/dev/zero", f"of={folder}/filler", "bs=4K"], capture_output=True)


def test_a_full_disk_is_reported_and_reclaimed_from_the_reserve(busy_vm, small_store):
    store = small_store
    with rig.Protect(busy_vm, store) as protect:
        protect.wait_for(lambda: "is full" in protect.output(), "the disk to fill")
        busy_vm.check()
        listed = ids(store)
        rig.consnap("verify", "--store", store)

        # Not a block is left, so the first write of the merge fails too.
        protect.process.send_signal(signal.SIGSTOP)
        fill_up(store.parent)
        protect.process.send_signal(signal.SIGCONT)
        wait_for(lambda: "is full" in rig.status(store)["reason"], "the status")
        rig.consnap("reclaim", "--store", store, "--retain", "all:300ms")
        assert ids(store)[0] > listed[0]
        protect.wait_for_points()
        protect.stop()
    assert "points are coming again" in protect.output()

    (store.parent / "filler").unlink()
    rig.consnap("reclaim", "--store", store, "--retain", "all:300ms")
    with rig.Session(busy_vm, store) as session:
        session.assert_exact()
    rig.consnap("verify", "--store", store)


def test_a_protection_with_a_retention_gets_out_of_a_full_disk_by_itself(busy_vm, small_store):
    store = small_store
    with rig.Protect(busy_vm, store) as protect:
        protect.wait_for(lambda: "is full" in protect.output(), "the disk to fill")
    fill_up(store.parent)
    with rig.Protect(busy_vm, store, "--retain", "all:500ms") as protect:
        protect.wait_for_points(20)
        protect.stop()
    restores(busy_vm, store, "latest")


def test_verify_names_the_points_hit_and_a_running_protection_heals(busy_vm, folder, store):
    with rig.Protect(busy_vm, store) as protect:
        sound = protect.wait_for_points()
        busy_vm.run("workload noise 1 | dd of=/dev/vda bs=1M seek=16 conv=fsync")
        hit = protect.wait_for_points()
        with rig.open_store(store).reading() as history:
            point = history.point(hit)
            (disk,) = history.shape(point).of_kind("disk")
            rig.flip_a_bit(store, history.state(point)[history.shape(point).spans[disk]][256])

        report = rig.consnap("verify", "--store", store, status=1)
        first, last = map(int, report.stdout.split()[-1].split("-"))
        assert sound < first <= hit <= last
        assert "cannot be restored" in rig.refusal("export", "--store", store, hit, folder / "out")
        assert not (folder / "out").exists()
        protect.wait_for_points()
        protect.stop()
    restores(busy_vm, store, first - 1, "latest")


def test_reclamation_while_capturing_exporting_and_rewinding(busy_vm, folder, store):
    retention = ["--retain", "all:1s,1s:4s"]
    with rig.Protect(busy_vm, store, "--interval", "50ms", *retention) as protect:
        protect.wait_for_points()
        rig.consnap("pin", "--store", store, "latest", "--name", "golden")
        for round in range(3):
            protect.wait_for_points(40)
            commands = [
                ["reclaim", *retention],
                ["export", "1s ago", folder / f"out{round}"],
                ["rewind", "--qmp", busy_vm.qmp_path, "golden" if round % 2 else "latest"],
            ]
            running = [rig.start(*command, "--store", store) for command in commands]
            assert [process.wait() for process in running] == [0, 0, 0]
            busy_vm.check()
        protect.stop()

    assert "failed" not in protect.output()
    assert len(ids(store)) < ids(store)[-1] / 2
    rig.consnap("verify", "--store", store)
    restores(busy_vm, store, "golden", "latest")
    with busy_vm.restored(folder / "out2", folder / "copy") as copy:
        copy.load(folder / "out2/state.migration").qmp("cont")
        copy.check()


class SlowBackend(FileBackend):
    """Writes 10 MB a second."""

    def create(self, name):
        file = super().create(name)
        append = file.append
        file.append = lambda data: (time.sleep(len(data) / 10e6), append(data))[1]
        return file


def test_a_guest_that_outruns_the_store_stretches_the_interval(new_vm, store):
    vm = new_vm().boot()
    vm.run("workload ram 16 0")
    protection = rig.protection(vm, SlowBackend(str(store)), interval="100ms")
    protection.run(count=5)
    status = rig.status(store)
    assert status["achieved_interval_ms"] > 3 * status["interval_ms"]
    assert status["late_epochs"] == 3
    restores(vm, store, "latest")


def test_reclaim_pin_and_status_as_a_user_sees_them(busy_vm, store):
    def consnap(*arguments):
        return rig.consnap(*arguments, "--store", store).stdout

    consnap("protect", "--qmp", busy_vm.qmp_path, "--count", 40)
    assert consnap("pin", 2, "--name", "before the upgrade") == (
        "pinned point 2 as 'before the upgrade'\n"
    )
    for name in ("before the upgrade", "latest", "7", "5s ago"):
        assert "already stands" in rig.refusal("pin", "--store", store, 3, "--name", name)

    before = rig.tree(store)
    for spec, cause in (("", "it is empty"), ("1s:1h,1m:10m", "contradict"), ("1h:1s", "mean")):
        assert cause in rig.refusal("reclaim", "--store", store, "--retain", spec)
    assert "say what to keep" in rig.refusal("reclaim", "--store", store)
    retention = ["--retain", "all:300ms, 1s:1m"]
    *lines, total = consnap("reclaim", *retention, "--dry-run").splitlines()
    assert rig.tree(store) == before

    reasons = {int(line.split()[1]): line.split("  ")[2] for line in lines}
    assert reasons[1] == "tier 1s:1m"
    assert reasons[2].startswith("pinned: before the upgrade")
    assert reasons[40] == "newest, tier all:300ms"
    size = rig.status(store)["size_bytes"]
    consnap("reclaim", *retention)
    assert ids(store) == list(reasons)
    freed = size - rig.status(store)["size_bytes"]
    # If points came slowly, few go: their data stays as slack, and merged maps come on top.
    assert -MIB < freed < int(total.split("(")[1].split()[0]) + MIB

    status = rig.status(store, *retention)
    assert sum(tier["points"] for tier in status["tiers"]) == status["points"] == len(reasons)
    assert [tier["tier"] for tier in status["tiers"]][:3] == ["base", "all:300ms", "1s:1m"]
    assert status["projected_bytes"] > status["size_bytes"]
    assert status["newest_age_s"] > 0

    consnap("unpin", "before the upgrade")
    assert "is not pinned" in rig.refusal("unpin", "--store", store, 2)
    consnap("reclaim", "--retain", "all:1ms")
    assert ids(store) == [40]
    assert rig.status(store)["size_bytes"] < 1.3 * rig.points(store)[0]["stored_bytes"]


def test_the_cap_drops_the_oldest_and_says_so(busy_vm, store):
    pinned = 3
    rig.consnap("protect", "--qmp", busy_vm.qmp_path, "--store", store, "--count", pinned)
    rig.consnap("pin", "--store", store, pinned)
    with rig.Protect(busy_vm, store, "--max-size", "80MB") as protect:
        protect.wait_for(lambda: "has reached its cap" in protect.output(), "the cap")
        protect.wait_for_points(50)
        assert "reached its cap" in rig.status(store)["notice"]
        protect.wait_for(lambda: rig.status(store)["size_bytes"] < 100e6, "the reclamation")
        protect.stop()
    assert ids(store)[0] == pinned < ids(store)[1] - 1

    output = rig.consnap("reclaim", "--store", store, "--max-size", "1MB").stdout
    assert "over its cap" in output
    assert len(ids(store)) == 2
    restores(busy_vm, store, pinned)
