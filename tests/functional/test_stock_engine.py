"""The stock engine's own ways, beyond the contract of every engine."""

import contextlib
import dataclasses
import signal
import subprocess
import sys
import threading
import time
from unittest import mock

import pytest

from consnap_agent import conf, turns
from consnap_agent.engines.stock import disks, jobs, ksm, migration
from consnap_agent.engines.stock.engine import StockEngine
from consnap_agent.engines.stock.snapshot import Abandoned
from consnap_agent.monitors.address import Address
from consnap_agent.restore.transplant import transplant
from tests.functional import oracle, rig
from tests.guest.vm import (
    MIB,
    PATIENCE,
    ROOT,
    STOCK_QEMU,
    Disk,
    patched_qemu,
    qemu_versions,
    version_of,
    wait_for,
)

# Kills itself as it is about to send a command, with pre-copy or with a background snapshot.
DYING = """
import os, sys
from consnap_agent.cli.main import main
from consnap_agent.engines.stock.engine import StockEngine
from consnap_agent.monitors.qmp import QmpMonitor

_, method, last, *sys.argv[1:] = sys.argv
StockEngine.methods, execute = (method,), QmpMonitor.execute

def dying(self, command, arguments=None):
    if command == last:
        os.kill(os.getpid(), 9)
    return execute(self, command, arguments)

QmpMonitor.execute = dying
main()
"""


@pytest.fixture(autouse=True)
def unpatched(monkeypatch):
    monkeypatch.setenv("CONSNAP_QEMU", STOCK_QEMU)


@pytest.fixture(params=qemu_versions())
def each_version(request, unpatched, monkeypatch):
    """Where Debian has no unpatched build of a version, the patched one stands in for it."""
    if request.param != version_of(STOCK_QEMU):
        monkeypatch.setenv("CONSNAP_QEMU", patched_qemu(request.param))


def test_both_methods_are_exact_and_load_on_each_version(each_version, hard_working_vm, store):
    vm, points = hard_working_vm, []
    for engine in (StockEngine, rig.PreCopyEngine):
        with rig.Session(vm, store, engine) as session:
            session.point()
            points.append(session.witnessed_point())
    for point, dump in points:
        assert rig.differences(store, point.id, dump) == {}
    pids = [load.pid for load in vm.check()]

    vm.kill()
    vm.launch()
    with rig.open_store(store).reading() as history:
        address = Address("qmp", str(vm.qmp_path))
        transplant(history, history.point(1), address, conf.load(engine="stock"))
    vm.qmp("cont")
    assert [load.pid for load in vm.check()] == pids


def test_it_is_chosen_by_itself_and_its_history_goes_on_under_the_patched_qemu(
    new_vm, folder, store
):
    vm = new_vm(disks=[Disk.create(folder, "disk0")]).boot()
    vm.run("workload ram 4 500 && workload disk /dev/vda 1 100 && echo stock >/tmp/word")
    with rig.Protect(vm, store) as protect:
        protect.wait_for_points(1)
        protect.wait_for(lambda: rig.status(store)["state"] == "protecting", "the status")
        status = rig.status(store)
        assert (status["engine"], status["interval_ms"]) == ("stock", 30000)
        refusal = rig.refusal("rewind", "--qmp", vm.qmp_path, "--store", store, 1)
        assert "the stock engine cannot rewind" in refusal
        protect.stop()
        assert "would add points many times a second" in protect.output()
    vm.kill()

    # An export runs by itself, though the guest was stopped when QEMU saved its devices.
    rig.consnap("export", "--store", store, 1, folder / "out")
    assert (
        b"globalstate\0\0\0\0\0\0\0\1\0\0\0\10running\0"
        in oracle.read_export(folder / "out").devices
    )

    vm.qemu = patched_qemu(version_of(STOCK_QEMU))
    with vm.restored(folder / "out", folder / "out", vm.qemu) as copy:
        copy.load(folder / "out/state.migration")
        with rig.Session(copy, store, StockEngine) as session:
            assert "has not run since it was migrated" in session.epoch().end.reason
        copy.qmp("cont")
        copy.run("echo patched >/tmp/word")
        with rig.Session(copy, store) as session:
            assert session.assert_exact().stored_bytes < rig.record(store, 1).stored_bytes / 2
        rig.consnap("rewind", "--qmp", copy.qmp_path, "--store", store, 1)
        copy.check()
        assert copy.run("cat /tmp/word") == "stock"


def is_settled(vm):
    notes = [each for each in vm.qmp("qom-list", path="/objects") if "consnap" in each["name"]]
    nodes = [node["node-name"] for node in vm.qmp("query-named-block-nodes")]
    return not (notes or vm.qmp("query-fdsets") or any("consnap" in name for name in nodes))


def test_a_killed_agent_leaves_the_guest_running_and_the_next_goes_on(busy_vm, store):
    vm = busy_vm
    settings = vm.qmp("query-migrate-capabilities"), vm.qmp("query-migrate-parameters")
    protect = ["protect", "--qmp", vm.qmp_path, "--store", store]
    vm.run("workload noise 8 | dd of=/dev/vda bs=1M seek=20 conv=fsync")
    with rig.Protect(vm, store) as first:
        first.wait_for_points(1)
    wait_for(lambda: is_settled(vm), "the guard")

    for method, last in [
        ("background-snapshot", "transaction"),
        ("background-snapshot", "migrate"),
        ("background-snapshot", "job-dismiss"),
        ("pause-before-switchover", "migrate-continue"),
        ("pause-before-switchover", "cont"),
    ]:
        command = [sys.executable, "-c", DYING, method, last, *protect]
        assert subprocess.run(command, cwd=ROOT, timeout=PATIENCE).returncode == -signal.SIGKILL
        wait_for(lambda: is_settled(vm), f"the guard, after a kill before {last}")
        assert vm.status() == "running", last
    assert (vm.qmp("query-migrate-capabilities"), vm.qmp("query-migrate-parameters")) == settings

    with rig.Session(vm, store, StockEngine) as session:
        (disk,) = disks.find(session.monitor)
        assert disk.bitmaps[disk.bitmap(session.writer.base_epoch)] < 8 * MIB
        session.assert_exact()
    vm.check()


def test_a_stalled_store_and_a_full_spool_do_not_touch_the_guest(busy_vm, folder, store, stack):
    vm, stalled, freed = busy_vm, threading.Event(), threading.Event()
    spool = stack.enter_context(rig.tmpfs(folder / "spool", "size=100M"))

    def stall(event):
        """From the epoch's first moment until QEMU has written all."""
        if not stalled.is_set():
            stalled.set()
            freed.wait(PATIENCE)

    with rig.Session(vm, store, StockEngine, spool=str(spool)) as session:
        vm.events.clear()
        end = session.epoch().end
        assert end.outcome == "failed"
        assert "No space left on device; make room in" in end.reason
        assert "STOP" not in vm.event_names()

        subprocess.run(["mount", "-o", "remount,size=500M", spool], check=True)
        taking = threading.Thread(target=session.capturer.take_point, args=[stall])
        taking.start()
        wait_for(lambda: "RESUME" in vm.event_names(), "the pause")
        wait_for(lambda: vm.qmp("query-migrate")["status"] == "completed", "the snapshot")
        assert stalled.wait(PATIENCE)
        vm.check()
        assert session.writer.newest is None
        freed.set()
        taking.join()
        assert session.writer.newest.id == 1


def network_disk(stack, folder, size):
    """Like RBD, it tells neither how much it holds nor, here, where its holes are."""
    image, socket = Disk.create(folder, "image", size).path, folder / "nbd"
    twice = (
        f"{name}.driver=file,{name}.filename={image},{name}.locking=off" for name in ("raw", "test")
    )
    options = ",".join(["driver=blkverify", *twice])
    server = subprocess.Popen(["qemu-nbd", "-t", "--socket", socket, "--image-opts", options])
    stack.callback(server.wait)
    stack.callback(server.kill)
    wait_for(socket.exists, "qemu-nbd")
    return Disk("disk0", f"nbd+unix:///?socket={socket}")


def test_a_disk_of_unknown_fill_takes_room_only_for_its_data(new_vm, folder, store, stack):
    spool = stack.enter_context(rig.tmpfs(folder / "spool", "size=400M"))
    vm = new_vm(disks=[network_disk(stack, folder, "1G")]).boot()
    vm.run("workload ram 4 100")
    with rig.Session(vm, store, StockEngine, spool=str(spool)) as session:
        session.point()
    with open(folder / "image.raw", "r+b") as image:
        image.write(b"data" * 100 * MIB)
    with rig.Session(vm, folder / "other", StockEngine, spool=str(spool)) as session:
        assert "No space left on device; make room in" in session.epoch().end.reason
        stops = vm.event_names().count("STOP")
        assert "cannot spool" in session.epoch().end.reason
        assert vm.event_names().count("STOP") == stops
    vm.run("dd if=/dev/zero of=/dev/vda bs=1M count=1 conv=fsync")
    vm.check()


@pytest.mark.parametrize("engine", [StockEngine, rig.PreCopyEngine])
def test_a_vast_disk_is_mirrored_ahead_and_the_guest_stays_on_it(busy_vm, store, engine):
    def paths():
        return [drive["inserted"]["file"] for drive in busy_vm.qmp("query-block")]

    before = paths()

    def given_up(monitor, attend):
        wait_for(lambda: monitor.execute("query-jobs")[0]["status"] == "ready", "the mirror")
        raise Abandoned("it is not wanted")

    with (
        mock.patch.object(disks, "_VAST_HOLES", -(2**30)),
        rig.Session(busy_vm, store, engine) as one,
    ):
        with mock.patch.object(jobs, "finish_mirrors", given_up):
            assert one.epoch().end.reason == "it is not wanted"
        one.point()
        one.assert_exact()
    assert paths() == before and not busy_vm.qmp("query-jobs")
    busy_vm.check()


def test_pre_copy_leaves_little_for_the_pause_and_gives_up_a_long_one(new_vm, folder, store):
    vm = new_vm(disks=[Disk.create(folder, "disk0", "64M")]).boot()
    vm.run("workload ram 4 100")
    start, finish, left = disks.Backup.start, jobs.finish, []

    def written_during_the_first_round(backup, epoch):
        left.append(backup.outstanding())
        start(backup, epoch)
        if len(left) == 1:
            vm.run("(yes || true) | dd of=/dev/vda bs=1M count=40 iflag=fullblock conv=fsync")

    def slow_in_the_pause(monitor, attend=lambda: None):
        if vm.qmp("query-migrate").get("status") == "pre-switchover":
            time.sleep(2.1)
            attend()
        finish(monitor, attend)

    with rig.Session(vm, store, rig.PreCopyEngine) as session:
        with mock.patch.object(disks.Backup, "start", written_during_the_first_round):
            session.point()
        assert left == [0, 40 * MIB, 0]
        with mock.patch.object(jobs, "finish", slow_in_the_pause):
            assert "faster than they can be copied" in session.epoch().end.reason
        vm.check()
        session.assert_exact()


def test_it_yields_to_a_migration_a_block_job_and_another_agent(new_vm, folder, store):
    vm = new_vm(
        disks=[Disk.create(folder, "disk0")],
        extra=["-qmp", f"unix:{folder}/second,server=on,wait=off"],
    ).launch()
    vm.qmp("cont")
    with rig.Session(vm, store, StockEngine) as session:
        other = rig.refusal("protect", "--qmp", folder / "second", "--store", folder / "other")
        assert "another agent is attached" in other

        vm.qmp("migrate-set-parameters", max_bandwidth=1000)
        vm.qmp("migrate", uri="exec:cat >/dev/null")
        assert "being migrated" in session.epoch().end.reason
        wait_for(lambda: vm.qmp("query-migrate")["status"] == "active", "the migration to go on")
        vm.qmp("migrate_cancel")

        vm.qmp("drive-mirror", device="drive-disk0", target=f"{folder}/copy", sync="full")
        wait_for(lambda: "block job" in session.epoch().end.reason, "the migration to end")
        vm.qmp("block-job-cancel", device="drive-disk0")
        wait_for(lambda: session.epoch().point, "a point")


def test_a_point_is_given_up_for_nova_and_the_guest_runs_on(new_vm, folder, store):
    server_id = "0a0a0a0a-0000-0000-0000-000000000000"
    vm = new_vm(extra=["-uuid", server_id]).launch()
    vm.qmp("cont")

    class UnderNova(rig.PreCopyEngine):
        def __init__(self, monitor, settings):
            super().__init__(monitor, dataclasses.replace(settings, turns=str(folder)))

    with rig.Session(vm, store, UnderNova) as session, contextlib.ExitStack() as nova:
        execute = session.monitor.execute

        def nova_comes(command, arguments=None):
            if command == "migrate":
                nova.enter_context(turns.taken(str(folder), server_id, 0))
            result = execute(command, arguments)
            # As if the migration had far to go
            is_waiting = command == "query-migrate" and result.get("status") == "pre-switchover"
            return result | {"status": "active"} if is_waiting else result

        with mock.patch.object(session.monitor, "execute", nova_comes):
            assert session.epoch().end.reason == "Nova is working on the server"
        assert (vm.status(), vm.qmp("query-migrate")["status"]) == ("running", "cancelled")
        nova.close()
        assert session.point().id == 1


@pytest.mark.parametrize("merge", ["on", "off"])
def test_write_protection_is_not_trusted_while_ksm_runs(new_vm, folder, store, monkeypatch, merge):
    """A file stands in for the switch, which is the whole host's."""
    monkeypatch.setattr(ksm, "RUN", switch := folder / "run")
    vm = new_vm(memory="32M", extra=["-machine", f"mem-merge={merge}"]).launch()
    vm.qmp("cont")
    methods, borrow = [], migration.Migration.borrow

    def borrow_and_start_ksm(self, wanted):
        methods.append(borrow(self, wanted))
        switch.write_text("1\n")
        return methods[-1]

    monkeypatch.setattr(migration.Migration, "borrow", borrow_and_start_ksm)
    with rig.Session(vm, store, StockEngine) as session:
        assert ("KSM" in session.epoch().end.reason) == (merge == "on")
        assert session.epoch().point
    second = migration.PRE_COPY if merge == "on" else migration.BACKGROUND
    assert (methods, vm.status()) == ([migration.BACKGROUND, second], "running")
