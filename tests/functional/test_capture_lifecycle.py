"""Protection goes on through all that happens to a VM, and gets in the way of none of it."""

import dataclasses
import signal
import time

import pytest

from consnap_agent.engines.base import Data
from consnap_agent.engines.cow import CowEngine
from consnap_agent.machine import Instant
from tests.functional import rig
from tests.guest.vm import MIB, Disk, qemu_img, wait_for


def test_an_epoch_that_overflows_staging_is_abandoned_and_the_next_is_exact(busy_vm, store):
    busy_vm.run("workload ram 16 0")
    with rig.Session(busy_vm, store, staging="4MiB") as session:
        epoch = session.epoch(lambda: busy_vm.wait_for_progress(200))
        assert (epoch.point, epoch.end.outcome) == (None, "staging-full")
        assert epoch.end.counters["staging-peak"] <= 4 * MIB
        assert rig.points(store) == []

        busy_vm.run(f"kill -STOP {busy_vm.loads()[-1].pid}")
        wait_for(lambda: session.epoch().point, "a point")
        session.assert_exact(lambda: None)


def test_abandoned_epochs_add_up_to_a_first_point(new_vm, store):
    """The agent stalls until the staging memory overflows, each time that it has had 32 MiB."""
    vm = new_vm().boot()
    vm.run("workload ram 16 1 && workload noise 24 >/tmp/hot")
    received = []

    def observe(event):
        if isinstance(event, Data):
            received[-1] += event.rows.nbytes
            if received[-1] - event.rows.nbytes < 32 * MIB <= received[-1]:
                vm.run("workload noise 24 | dd conv=notrunc of=/tmp/hot bs=1M")

    with rig.Session(vm, store, staging="4MiB") as session:
        for _ in range(20):
            received.append(0)
            if point := session.capturer.take_point(observe).point:
                break
        assert len(received) > 1
        assert received[-1] < point.ram_pages * 4096
        session.assert_exact(lambda: None)


def test_a_killed_agent_is_followed_by_an_exact_incremental_point(busy_vm, store):
    with rig.Protect(busy_vm, store, "--interval", "10ms") as protect:
        protect.wait_for_points(5)
    busy_vm.check()
    with rig.Session(busy_vm, store) as session:
        point = session.assert_exact()
    assert point.series == rig.record(store, 1).series


def test_a_frozen_agent_does_not_stall_the_guest(busy_vm, store):
    busy_vm.run("workload ram 32 0")
    with rig.Protect(busy_vm, store, "--staging", "16MiB") as protect:
        protect.wait_for(lambda: busy_vm.qmp("query-consnap")["staging-used"], "an epoch")
        protect.process.send_signal(signal.SIGSTOP)
        busy_vm.wait_for_progress(500)
        busy_vm.run(f"kill -STOP {busy_vm.check()[-1].pid}")
        protect.process.send_signal(signal.SIGCONT)
        protect.wait_for_points()
        protect.stop()
    rig.consnap("verify", "--store", store)


def test_no_stop_or_cont_is_lost_among_the_pauses(busy_vm, store):
    with rig.Protect(busy_vm, store, "--interval", "10ms") as protect:
        protect.wait_for_points()
        busy_vm.event_names()
        busy_vm.events.clear()
        for round in range(100):
            for command, state in (("stop", "paused"), ("cont", "running")):
                busy_vm.qmp(command)
                time.sleep(round % 7 / 500)
                assert busy_vm.status() == state
        protect.wait_for_points()
    assert busy_vm.event_names() == ["STOP", "RESUME"] * 100
    busy_vm.check()


def test_no_events_and_no_clock_drift_in_a_minute_at_100_ms(busy_vm, store):
    with rig.Protect(busy_vm, store, "--interval", "100ms") as protect:
        first = protect.wait_for_points()
        busy_vm.event_names()
        busy_vm.events.clear()
        before = busy_vm.clock_offset()
        time.sleep(60)
        drift = busy_vm.clock_offset() - before
        paused = sum(point["pause_ms"] for point in rig.points(store)[first:]) / 1000
    assert busy_vm.event_names() == []
    assert abs(drift) < 0.06 < paused, "the pauses alone would add up to more than 0.1%"


def test_protection_follows_a_qemu_that_is_restarted(new_vm, store):
    vm = new_vm().boot()
    vm.run("echo first >/tmp/life")
    with rig.Protect(vm, store, "--reconnect", "1min") as protect:
        old = protect.wait_for_points()
        vm.kill()
        protect.wait_for(lambda: "waiting for it to come back" in protect.output(), "the news")
        vm.boot().run("echo second >/tmp/life")
        new = protect.wait_for_points()
        protect.stop()
    vm.kill()
    for point, life in ((old, "first"), (new, "second")):
        with rig.restored(vm, store, point) as copy:
            assert copy.run("cat /tmp/life") == life


def migration_status(vm):
    return vm.qmp("query-migrate").get("status")


@pytest.mark.parametrize("background", [False, True], ids=["pre-copy", "background-snapshot"])
def test_a_migration_in_mid_epoch_succeeds_and_protection_resumes(
    new_vm, folder, store, background
):
    vm = new_vm().boot()
    vm.run("workload ram 16 2000")

    def migrate():
        capability = {"capability": "background-snapshot", "state": background}
        vm.qmp("migrate-set-capabilities", capabilities=[capability])
        vm.qmp("migrate-set-parameters", max_bandwidth=2**32)
        vm.qmp("migrate", uri=f"exec:cat >{folder}/saved")
        wait_for(lambda: migration_status(vm) == "completed", "the migration")

    with rig.Session(vm, store, copy_ahead="0B") as session:
        session.point()
        vm.wait_for_progress(500)
        assert session.epoch(migrate).end.outcome == "busy"
        if not background:
            assert session.epoch().end.reason.endswith(("'postmigrate'", "saved or loaded"))
            vm.qmp("cont")
        wait_for(lambda: session.epoch().point, "a point")
        session.assert_exact()

    with new_vm("target").load(folder / "saved") as target:
        target.qmp("cont")
        target.check()


def test_protection_waits_out_a_cancelled_migration(busy_vm, store):
    with rig.Protect(busy_vm, store) as protect:
        protect.wait_for_points()
        busy_vm.qmp("migrate-set-parameters", max_bandwidth=MIB)
        busy_vm.qmp("migrate", uri="exec:cat >/dev/null")
        protect.wait_for(lambda: "being migrated" in rig.status(store)["reason"], "the status")
        assert rig.status(store)["state"] == "waiting"
        wait_for(lambda: migration_status(busy_vm) == "active", "the migration to go on")
        busy_vm.qmp("migrate_cancel")
        protect.wait_for_points()
        protect.stop()
    busy_vm.kill()
    with rig.restored(busy_vm, store) as copy:
        copy.check()


def test_internal_snapshots_are_saved_and_loaded_under_protection(new_vm, folder, store):
    vm = new_vm(disks=[Disk.create(folder, "disk0", format="qcow2")]).boot()
    vm.run("workload ram 8 2000 && workload disk /dev/vda 2 200")
    with rig.Session(vm, store) as session:
        for line in ("savevm earlier", "loadvm earlier"):
            session.point()
            vm.wait_for_progress(100)
            session.point()
            assert vm.hmp(line) == ""
            session.assert_exact()


def test_block_jobs_run_under_protection(busy_vm, folder, store):
    vm = busy_vm

    def finish_job(command, **arguments):
        vm.qmp(command, device="drive-disk0", job_id="job", **arguments)
        protect.wait_for_points(10)
        # With a limit, the job may never catch up with the guest.
        vm.qmp("block-job-set-speed", device="job", speed=0)
        wait_for(lambda: vm.qmp("query-block-jobs")[0]["ready"], "the job")
        vm.events.clear()
        vm.qmp("job-complete", id="job")
        wait_for(lambda: "BLOCK_JOB_COMPLETED" in vm.event_names(), "the pivot")
        (done,) = (e["data"] for e in vm.events if e["event"] == "BLOCK_JOB_COMPLETED")
        assert "error" not in done

    copy = folder / "copy.qcow2"
    qemu_img("create", "-q", "-f", "qcow2", copy, "32M")
    with rig.Protect(vm, store, "--interval", "10ms") as protect:
        protect.wait_for_points()
        finish_job("drive-mirror", target=str(copy), mode="existing", sync="full", speed=4 * MIB)
        protect.wait_for_points()
        vm.qmp("blockdev-snapshot-sync", device="drive-disk0", snapshot_file=f"{folder}/top.qcow2")
        protect.wait_for_points(20)
        finish_job("block-commit")
        protect.wait_for_points()
        protect.stop()

    vm.options["disks"] = [dataclasses.replace(vm.options["disks"][0], path=copy, format="qcow2")]
    with rig.Session(vm, store) as session:
        session.assert_exact()
    vm.check()


def test_a_qemu_that_lies_about_the_time_cannot_age_the_history(new_vm, store):
    class LyingEngine(CowEngine):
        def capture(self, *arguments, **options):
            for event in super().capture(*arguments, **options):
                lie = isinstance(event, Instant)
                yield dataclasses.replace(event, taken_at=2**62) if lie else event

    with rig.Session(new_vm().launch(), store, engine=LyingEngine) as session:
        assert session.point(2).clock <= time.time_ns()
