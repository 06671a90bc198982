"""Instant rewinds: the guest runs first, and its RAM and disks follow."""

import contextlib
import errno
import signal
import subprocess
import sys
from concurrent import futures
from unittest import mock

import numpy as np
import pytest
from qemu.qmp import ExecuteError

from consnap_agent.engines import cow_fill
from consnap_agent.engines.cow import CowEngine
from consnap_agent.errors import RewindFailed
from consnap_agent.restore.instant.filler import Filler
from consnap_agent.store import fills, maps, pins
from consnap_agent.store.pages import PageReader
from tests.functional import oracle, rig
from tests.functional.instant_rig import fill_state, late, loading
from tests.functional.test_outside_parties import two_disks
from tests.functional.test_rewind import die_at, mark, marked, past, protect_once, rewind
from tests.guest.vm import MIB, NICS, PATIENCE, STOCK_QEMU, Disk, qemu_img, wait_for

__all__ = ["past"]
pytestmark = pytest.mark.usefixtures("each_qemu")


def instantly(vm, store, point):
    return ["rewind", "--instant", "--qmp", vm.qmp_path, "--store", store, point]


def _disks_of_every_kind(folder):
    base, overlay = folder / "base.raw", folder / "disk1.qcow2"
    base.write_bytes(bytes(range(256)) * 4096 * 16)
    # It ends inside a cluster.
    qemu_img("create", "-q", "-f", "qcow2", "-b", base, "-F", "raw", overlay, 32 * MIB + 4096)
    drive, device = "discard=unmap,cache=none,aio=native", "virtio-blk-pci,iothread=io"
    return [
        Disk.create(folder, "disk0", drive=drive, device=device),
        Disk("disk1", overlay, "qcow2"),
    ]


MEMORY = {
    "private": [],
    "shared": ["-object", "memory-backend-memfd,id=ram,size=192M", "-M", "memory-backend=ram"],
}


@pytest.mark.parametrize("memory", MEMORY)
def test_all_returns_exactly_and_so_does_an_undo(new_vm, folder, store, memory):
    extra = [*NICS, "-device", "VGA", "-object", "iothread,id=io", *MEMORY[memory]]
    vm = new_vm(cpus=2, disks=_disks_of_every_kind(folder), extra=extra).boot()
    vm.run("workload ram 8 0 && workload trim /dev/vda 2 0 && workload trim /dev/vdb 2 0")
    vm.start_network_load()
    with rig.Session(vm, store) as session:
        early, at_early = session.witnessed_point()
    vm.run("workload noise 8 | tee /tmp/bulk | dd of=/dev/vdb bs=1M seek=24 conv=fsync")
    pids = [load.pid for load in vm.check()]

    def arrives(point, expected):
        *_, undo, end = rig.consnap(*instantly(vm, store, point)).stdout.splitlines()
        assert end == f"all of point {point} is loaded"
        assert (vm.status(), fill_state(vm)) == ("paused", "none")
        assert oracle.dump(vm).differences(expected) == {}
        assert rig.differences(store, rig.newest_id(store), expected) == {}
        return int(undo.split()[-1])

    vm.qmp("stop")
    at_present = oracle.dump(vm)
    arrives(arrives(early.id, at_early), at_present)

    vm.qmp("cont")
    for _ in range(3):
        rig.consnap(*instantly(vm, store, early.id))
        assert [load.pid for load in vm.check()] == pids
    assert not list((store / "fills").iterdir())
    with rig.Session(vm, store) as session:
        session.assert_exact()


class _Lingering(CowEngine):
    def close(self):
        self.leave(600 * 10**9)


@pytest.mark.parametrize("copy_ahead", ["0B", "32MiB"])
def test_points_are_exact_with_what_is_not_yet_in(busy_vm, store, past, copy_ahead):
    vm = busy_vm
    with contextlib.ExitStack() as stack:
        with rig.Session(vm, store, _Lingering, copy_ahead=copy_ahead) as session:
            finish = stack.enter_context(loading(session, past))
            vm.check()
            session.point(3)
        # The fill outlasts the agent, and the next one goes on from there.
        session = stack.enter_context(rig.Session(vm, store, copy_ahead=copy_ahead))
        vm.run("echo part | dd of=/dev/vda bs=512 seek=35000 conv=fsync")
        assert session.point(3).stored_bytes < 8 * MIB

        vm.qmp("stop")
        point = session.point()
        assert fill_state(vm) == "running"
        assert fills.Status.read(rig.open_store(store).backend, point.series).left > 6 * MIB
        finish()
        assert rig.differences(store, point.id, oracle.dump(vm)) == {}

        vm.qmp("cont")
        assert marked(vm) == "past"
        assert session.assert_exact().series == point.series


def test_what_would_read_past_the_fill_waits_or_is_refused(busy_vm, store, past, folder):
    vm, copy = busy_vm, folder / "copy.raw"
    mirror = {"device": "drive-disk0", "target": str(copy), "sync": "full", "format": "raw"}
    with contextlib.ExitStack() as stack:
        with rig.Session(vm, store) as session:
            finish = stack.enter_context(loading(session, past))
            with pytest.raises(RewindFailed, match="still being loaded"), loading(session, past):
                pass
        for command, arguments in [
            ("migrate", {"uri": "exec:cat >/dev/null"}),
            ("drive-mirror", mirror),
            ("block_resize", {"device": "drive-disk0", "size": 64 * MIB}),
        ]:
            with pytest.raises(ExecuteError, match=r"still loading|in use"):
                vm.qmp(command, **arguments)
        vm.qmp("migrate-set-capabilities", capabilities=[])
        status = rig.status(store)
        assert (status["state"], status["loading"][0]["point"]) == ("loading", past)

        rig.consnap("unpin", "--store", store, finish.result.safety)
        plan = rig.consnap("reclaim", "--store", store, "--retain", "all:1ms", "--dry-run").stdout
        assert plan.count("an instant restore needs it") == 2

        # A stop drains the disks, and another store has to read all.
        vm.qmp("stop")
        vm.qmp("cont")
        other = stack.enter_context(rig.Session(vm, folder / "other"))
        assert "still being loaded" in other.epoch().end.reason
        assert marked(vm) == "past"
        finish()
        other.assert_exact()
    vm.qmp("drive-mirror", **mirror)


def test_the_balloon_and_a_reboot_meet_absent_pages(new_vm, store):
    vm = new_vm(extra=["-device", "virtio-balloon-pci,free-page-reporting=on"]).boot()
    vm.run("workload ram 8 500 && workload noise 48 >/tmp/bulk")
    with rig.Session(vm, store) as session:
        target = session.point()
        vm.run("rm /tmp/bulk && workload noise 48 | tr a b >/tmp/bulk")
        with loading(session, target.id) as finish:
            vm.run("rm /tmp/bulk")
            vm.qmp("balloon", value=110 * MIB)
            wait_for(lambda: vm.qmp("query-balloon")["actual"] <= 120 * MIB, "the balloon")
            vm.check()
            vm.qmp("balloon", value=192 * MIB)
            vm.qmp("system_reset")
            vm.wait_for_boot()
            vm.qmp("stop")
            point = session.point()
            finish()
        assert rig.differences(store, point.id, oracle.dump(vm)) == {}


def test_memory_that_cannot_follow_is_written_first(new_vm, folder, store):
    file = f"memory-backend-file,id=ram,size=192M,mem-path={folder}/ram,share=on"
    vm = new_vm(
        disks=[Disk.create(folder, "disk0")], extra=["-object", file, "-M", "memory-backend=ram"]
    )
    vm.boot().run("workload ram 4 500")
    mark(vm, "past")
    with rig.Session(vm, store, staging="512MiB") as session:
        target = session.point()
        mark(vm, "present")
        with loading(session, target.id) as finish:
            assert marked(vm) == "past"
            finish()
        session.assert_exact()


KILLS = [
    "armed",
    "paused",
    "reset-for-a-fill",
    "devices-waiting",
    "loaded",
    "half-filled",
    "filled",
]


@pytest.mark.parametrize("heir", ["protect", "the same command"])
def test_after_a_kill_at_any_step_the_next_agent_takes_over(busy_vm, store, past, heir):
    for step in [*KILLS, "forgotten"]:
        assert die_at(step, *instantly(busy_vm, store, past)).wait(PATIENCE) == -signal.SIGKILL
        if heir == "protect":
            protect_once(busy_vm, store)
            word = "present" if step in KILLS[:2] else "past"
        else:
            rig.consnap(*instantly(busy_vm, store, past))
            word = "past"
        assert marked(busy_vm) == word, step
        wait_for(lambda: not rig.status(store)["loading"], f"the fill to end, after {step}")
        assert (rig.status(store)["state"], fill_state(busy_vm)) == ("stopped", "none"), step
        mark(busy_vm, "present")

    with rig.Session(busy_vm, store) as session:
        session.assert_exact()
    rig.consnap("verify", "--store", store)


def test_a_running_protection_rewinds_and_takes_over_from_a_killed_command(busy_vm, store, past):
    with rig.Protect(busy_vm, store) as protect:
        for step in ("devices-waiting", "half-filled"):
            protect.wait_for_points()
            assert die_at(step, *instantly(busy_vm, store, past)).wait(PATIENCE) == -signal.SIGKILL
            wait_for(lambda: rig.status(store)["state"] == "protecting", "the fill to end")
            assert marked(busy_vm) == "past"
            mark(busy_vm, "present")
        rig.consnap(*instantly(busy_vm, store, past))
        newest = protect.wait_for_points()
        protect.stop()
    busy_vm.kill()
    with rig.restored(busy_vm, store, newest) as copy:
        assert marked(copy) == "past"


def test_an_interrupted_command_leaves_the_loading_to_the_background(busy_vm, store, past, stack):
    script = (
        "import sys; from consnap_agent.cli.main import main; from tests.functional import "
        "instant_rig\nwith instant_rig.held_back(): sys.exit(main(sys.argv[1:]))"
    )
    command = [sys.executable, "-c", script, *map(str, instantly(busy_vm, store, past))]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = stack.enter_context(subprocess.Popen(command, **pipes))
    assert process.stdout.readline().startswith(f"rewound to point {past}: loading ")
    process.terminate()
    assert "goes on loading in the background" in process.communicate()[1]
    wait_for(lambda: not rig.status(store)["loading"], "the fill to end")
    assert marked(busy_vm) == "past"


def only_in(store, point, other, region_name):
    """The entries of one point's region on whose frames the other does not build."""
    with rig.open_store(store).reading() as history:
        span = next(
            s for r, s in history.shape(history.point(point)).spans.items() if r.name == region_name
        )
        own = history.sparse_state(history.point(point)).with_data(span)
        others = history.state(history.point(other))
    return maps.select(own, ~np.isin(own["position"], [others["position"], others["key_position"]]))


@pytest.mark.parametrize("region", ["pc.ram", "disk0"])
def test_a_damaged_point_stops_the_guest_and_the_status_has_the_way_out(
    new_vm, folder, store, region
):
    vm = new_vm(disks=[Disk.create(folder, "disk0")]).boot()
    vm.run("workload ram 1 200")
    mark(vm, "past")
    past, _ = protect_once(vm, store)
    vm.run("workload noise 4 | tr a b >/tmp/bulk")
    mark(vm, "present")
    vm.run("workload noise 4 | tr a b | tee /tmp/bulk | dd of=/dev/vda bs=1M seek=17 conv=fsync")
    entries = only_in(store, past, protect_once(vm, store)[0], region)
    # Noise, which the guest leaves alone
    noise = entries[entries["length"] >= 4096]
    rig.flip_a_bit(store, hit := noise[len(noise) // 2])

    failed = late(*instantly(vm, store, past))
    assert "cannot be loaded to its end (the point is damaged)" in failed.stderr
    assert (vm.status(), fill_state(vm)) == ("paused", "stuck")
    with pytest.raises(ExecuteError, match="cannot be loaded to its end"):
        vm.qmp("cont")
    status, safety = rig.status(store), int(failed.stdout.split()[-1])
    assert (status["state"], status["cause"]) == ("stuck", "damaged")
    assert f"`consnap rewind` to point {safety}" in status["reason"]

    rewind(vm, store, safety)
    assert marked(vm) == "present"
    assert not rig.status(store)["loading"]

    # Once the file is mended, the fill goes on instead.
    assert late(*instantly(vm, store, past)).returncode == 1
    rig.flip_a_bit(store, hit)
    rig.consnap(*instantly(vm, store, past))
    vm.qmp("cont")
    assert marked(vm) == "past"
    with rig.Session(vm, store) as session:
        session.assert_exact()


def test_a_damaged_cluster_is_an_io_error_and_never_the_old_bytes(busy_vm, store, past):
    entries = only_in(store, past, protect_once(busy_vm, store)[0], "disk0")
    rig.flip_a_bit(store, entries[entries["length"] >= 4096][-1])
    with rig.Session(busy_vm, store) as session, loading(session, past) as finish:
        busy_vm.send("dd if=/dev/vda of=/dev/null bs=1M skip=16 count=5 iflag=direct")
        wait_for(lambda: "BLOCK_IO_ERROR" in busy_vm.event_names(), "the read to fail")
        wait_for(lambda: busy_vm.status() == "paused", "the guest to stop")
        assert "cannot be loaded to its end" in session.epoch().end.reason
        with pytest.raises(RewindFailed, match="the point is damaged"):
            finish()


def test_damage_that_the_devices_meet_is_rolled_back(busy_vm, store, past):
    def all_broken(filler, index, first, count):
        filler._channel.send_broken(index, np.array([[first, count]]))

    with rig.Session(busy_vm, store) as session, mock.patch.object(Filler, "_serve", all_broken):
        with (
            pytest.raises(RewindFailed, match="the guest is back as it was"),
            loading(session, past),
        ):
            pass
        assert marked(busy_vm) == "present"
        assert not rig.status(store)["loading"]
        session.assert_exact()


def test_after_the_death_of_qemu_the_status_names_the_last_sound_point(busy_vm, store, past):
    with rig.Session(busy_vm, store) as session, loading(session, past):
        busy_vm.run("echo later >/tmp/note")
        last = session.point().id
    assert rig.status(store)["cause"] == "worker_silent"
    busy_vm.kill()
    busy_vm.launch()
    protect_once(busy_vm, store)

    status = rig.status(store)
    assert status["state"] == "half_loaded"
    assert f"`consnap rewind` it to point {last}" in status["reason"]
    assert "to undo" not in rig.consnap(*instantly(busy_vm, store, last)).stdout
    assert pins.MIXED_DISKS in rig.consnap("points", "--store", store, "-fjson").stdout
    busy_vm.qmp("cont")
    assert (marked(busy_vm), busy_vm.run("cat /tmp/note")) == ("past", "later")
    assert rig.status(store)["state"] == "stopped"


def test_another_user_cannot_serve_the_fill(busy_vm, store, past):
    with rig.Session(busy_vm, store) as session, loading(session, past) as finish:
        script = (
            "import socket, sys; s = socket.socket(socket.AF_UNIX); "
            "s.connect('\\0' + sys.argv[1]); sys.exit(len(s.recv(1)))"
        )
        address = cow_fill._address(session.engine.state().fill)[1:]
        subprocess.run(["/usr/bin/python3", "-Ic", script, address], user=12345, check=True)
        finish()
    assert marked(busy_vm) == "past"


def test_a_disk_whose_file_system_is_full_pauses_the_guest_until_there_is_room(
    new_vm, folder, store, stack
):
    small = stack.enter_context(rig.tmpfs(folder / "small", "size=12M"))
    vm = new_vm(disks=[Disk.create(small, "disk0")]).boot()
    vm.run("workload ram 1 200")
    mark(vm, "past")
    past, _ = protect_once(vm, store)
    vm.run("blkdiscard /dev/vda")
    subprocess.run(["dd", "if=/dev/zero", f"of={small}/other", "bs=1M"], capture_output=True)

    assert "No space left on device" in late(*instantly(vm, store, past)).stderr
    status = rig.status(store)
    assert (vm.status(), status["state"], status["cause"]) == ("paused", "stuck", "qemu_failed")
    (small / "other").unlink()
    rig.consnap(*instantly(vm, store, past))
    vm.qmp("cont")
    assert marked(vm) == "past"


def test_a_hung_second_disk_holds_up_only_itself(new_vm, folder, store):
    vm, node = two_disks(new_vm, folder, "virtio-blk", prefix="blkdebug::")
    vm.run(f"echo past | dd of={node} conv=fsync")
    with rig.Session(vm, store) as session:
        past = session.point().id
        vm.run(f"workload noise 4 | dd of={node} bs=1M conv=fsync")
        with loading(session, past) as finish, futures.ThreadPoolExecutor() as pool:
            vm.hmp('qemu-io drive-second "break pwritev hung"')
            finished = pool.submit(finish)
            tag = vm.send(f"dd if={node} count=1 iflag=direct >/tmp/read 2>/dev/null &")
            vm.reply(tag)
            vm.wait_for_progress(500)
            assert not finished.done()
            vm.hmp('qemu-io drive-second "resume hung"')
        finished.result()
        wait_for(lambda: vm.run("head -n 1 /tmp/read") == "past", "the read")
        session.assert_exact()


def test_a_store_that_is_away_is_waited_for(busy_vm, store, past):
    away = OSError(errno.EIO, "Input/output error")
    with rig.Session(busy_vm, store) as session, loading(session, past) as finish:
        with mock.patch.object(PageReader, "read", side_effect=away):
            tag = busy_vm.send("md5sum /tmp/bulk")
            wait_for(lambda: "waiting for the store" in rig.status(store)["reason"], "the news")
        busy_vm.reply(tag)
        finish()
        assert marked(busy_vm) == "past"
        session.assert_exact()


def test_an_engine_without_fills_refuses_and_protects_on(busy_vm, store, past, new_vm, folder):
    with rig.Session(busy_vm, store) as session:
        session.engine._protocol = 2
        with pytest.raises(Exception, match="restore the plain way"), loading(session, past):
            pass
        assert isinstance(session.engine, CowEngine) and session.point()
    assert marked(busy_vm) == "present"

    stock = new_vm("stock", qemu=STOCK_QEMU).boot()
    point, _ = protect_once(stock, folder / "other")
    assert "patched" in rig.refusal(*instantly(stock, folder / "other", point))
