"""A cap, a room and a busy VM: what each costs the history, and that the status says so."""

import concurrent.futures
import contextlib

from consnap_agent import on_demand
from consnap_agent.errors import Cause
from consnap_agent.store.file_backend import FileBackend
from consnap_agent.units import MIB
from tests.functional import rig
from tests.guest.vm import PATIENCE, wait_for

MB = 10**6


@contextlib.contextmanager
def running(protection):
    with concurrent.futures.ThreadPoolExecutor() as threads:
        ended = threads.submit(protection.run)
        try:
            yield protection.progress
        finally:
            protection.stop()
            ended.result(PATIENCE)


def test_a_cap_below_the_vms_size_says_what_is_left_and_what_would_do(busy_vm, store):
    with rig.Protect(busy_vm, store, "--retain", "all:1m", "--max-size", "10MB") as protect:
        protect.wait_for(lambda: "cuts the retention short" in protect.output(), "the warning")

        def has_an_estimate():
            status = rig.status(store)
            return status["state"] == "limited" and status["needed_bytes"] and status

        status = protect.wait_for(has_an_estimate, "the status")
        protect.stop()
    assert status["cause"] == "cap_too_small" and "not 1 min" in status["reason"]
    assert (
        status["history_s"] < 60 and status["needed_bytes"] > rig.points(store)[0]["stored_bytes"]
    )
    assert "raise --max-size to about" in protect.output().splitlines()[-1]
    assert "cuts the retention short" in rig.status(store)["shortfall"]


def test_no_point_passes_the_room_but_a_restores(busy_vm, store):
    protection, opened = rig.protection(busy_vm, FileBackend(str(store))), rig.open_store(store)
    protection.confine(10 * MB)
    with running(protection) as progress:
        wanted = wait_for(lambda: progress.wanted_room, "the first point to be given up")
        assert opened.size() < MB and not rig.newest_id(store)

        protection.confine(4 * wanted + 100 * MB)
        wait_for(lambda: progress.points, "a first point")
        assert 0.5 < wanted / rig.record(store, 1).stored_bytes < 2
        protection.confine(room := opened.size() + 20 * MB)
        wait_for(lambda: progress.cause == Cause.STORAGE_QUOTA, "the room to fill")
        assert opened.size() < room + MIB

        protection.confine(MB)
        before = rig.newest_id(store)
        with on_demand.ask(opened, PATIENCE) as (_, point):
            assert point.id > before
        rig.consnap("rewind", "--qmp", busy_vm.qmp_path, "--store", store, 1)
        busy_vm.check()

        protection.confine(None)
        points = progress.points
        wait_for(lambda: progress.points > points + 1, "more points")
        assert (progress.cause, progress.wanted_room) == ("", 0)
    rig.consnap("verify", "--store", store)
    busy_vm.kill()
    with rig.restored(busy_vm, store) as copy:
        copy.check()


def test_a_busy_vm_is_tried_again_within_seconds_whatever_the_interval(busy_vm, store):
    busy_vm.qmp("migrate-set-parameters", max_bandwidth=MIB)
    busy_vm.qmp("migrate", uri="exec:cat >/dev/null")
    with running(rig.protection(busy_vm, FileBackend(str(store)), interval="1d")) as progress:
        wait_for(lambda: progress.abandoned >= 3, "more tries")
        wait_for(lambda: rig.status(store)["cause"] == "busy", "the status")
        busy_vm.qmp("migrate_cancel")
        wait_for(lambda: progress.points, "a point")
