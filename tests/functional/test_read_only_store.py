"""A store that cannot be written, as a backup's copy is, which may also lack its lock files."""

import shutil
import subprocess

import pytest

from tests.functional import rig

AS_NOBODY = ["setpriv", "--reuid", "nobody", "--regid", "nogroup", "--clear-groups"]
# To read the checkout and the store, wherever they are
AS_NOBODY += ["--inh-caps", "+dac_read_search", "--ambient-caps", "+dac_read_search"]


@pytest.fixture
def vm(new_vm, store):
    vm = new_vm(memory="32M").launch()
    rig.consnap("protect", "--qmp", vm.qmp_path, "--store", store, "--count", 3)
    rig.consnap("pin", "--store", store, 2)
    for lock in store.glob("*.lock"):
        lock.unlink()
    return vm


def mount_read_only(store, stack):
    subprocess.run(["mount", "-o", "bind,ro", store, store], check=True)
    stack.callback(subprocess.run, ["umount", "--lazy", store], check=True)


def test_commands_that_read_work_and_the_others_say_why_not(vm, folder, store, stack):
    def as_nobody(*arguments):
        command = [*AS_NOBODY, rig.CONSNAP, *arguments, "--store", store]
        return subprocess.run(command, capture_output=True, text=True)

    assert "all 3 points are intact" in as_nobody("verify").stdout
    assert "Permission denied; run this as a user who may" in as_nobody("pin", "1").stderr

    mount_read_only(store, stack)
    assert [point["pinned"] for point in rig.points(store)] == [False, True, False]
    assert rig.status(store)["state"] == "stopped"
    rig.consnap("verify", "--store", store)
    rig.consnap("reclaim", "--store", store, "--retain", "all:1ms", "--dry-run")
    with rig.restored(vm, store) as copy:
        assert copy.status() == "running"

    for command in (
        ["pin", 1],
        ["unpin", 2],
        ["reclaim", "--retain", "all:1ms"],
        ["rewind", "--qmp", vm.qmp_path, 1],
        ["protect", "--qmp", vm.qmp_path],
    ):
        line = rig.refusal(*command, "--store", store)
        assert f"cannot change the store '{store}': Read-only file system; mount it" in line


def test_verify_does_not_promise_points_that_are_not_there(vm, folder, store, stack):
    def verdict():
        return rig.consnap("verify", "--store", store, status=1).stderr

    (store / "store.json.copy").write_text("?")
    assert "damaged, but every listed point restores" in verdict()

    shutil.rmtree(store / "segments")
    assert "every point is damaged (3 of 3), so none restores" in verdict()
    assert "the others" not in rig.refusal("export", "--store", store, 1, folder / "out")
    rig.consnap("protect", "--qmp", vm.qmp_path, "--store", store, "--count", 1)
    assert "3 of 4 points are damaged, and the rest can be restored" in verdict()

    shutil.rmtree(store / "segments")
    mount_read_only(store, stack)
    assert "or new points will inherit the damage" in verdict()
