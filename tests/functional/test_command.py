"""The `consnap` command, as its users see it."""

import contextlib
import datetime
import os
import pty
import re
import signal
import subprocess

import pytest

from tests.functional import rig
from tests.guest.vm import CONSNAP, MIB, PATIENCE, ROOT, Disk, wait_for


def on_a_terminal(*arguments, status=0):
    """Each line that the command draws there."""
    (screen, terminal), output = pty.openpty(), b""
    bounded = ["timeout", "--signal=KILL", str(PATIENCE), CONSNAP, *map(str, arguments)]
    with subprocess.Popen(bounded, stderr=terminal) as process:
        os.close(terminal)
        # A terminal has no end of file: reading fails once no one has it open.
        with contextlib.suppress(OSError):
            while chunk := os.read(screen, MIB):
                output += chunk
    os.close(screen)
    assert process.returncode == status
    return output.decode().split("\r\x1b[K")


def test_protect_goes_on_with_the_same_history(busy_vm, store):
    protect = ["protect", "--qmp", busy_vm.qmp_path, "--store", store]
    assert rig.consnap(*protect, "--count", 3, "--linger", "0s").stdout.startswith("3 points, ")
    assert not busy_vm.qmp("query-consnap")["tracking"]
    rig.consnap(*protect, "--interval", " 0.05 S", "--duration", "1s")

    points = rig.points(store)
    ids = [point["id"] for point in points]
    assert len(points) > 4
    assert [point["parent"] for point in points] == [None, *ids[:-1]]
    # The second run read everything again, but stored only what had changed.
    assert points[3]["stored_bytes"] < points[0]["stored_bytes"] / 3
    for point in points:
        taken_at = datetime.datetime.fromisoformat(point["taken_at"])
        assert taken_at.utcoffset() == datetime.timedelta(0)
        assert abs(datetime.datetime.now(datetime.UTC) - taken_at).total_seconds() < 600
        assert 0 < point["pause_ms"] < point["duration_ms"]
        assert point["pinned"] is False

    assert f"all {len(points)} points are intact" in rig.consnap("verify", "--store", store).stdout
    status = rig.status(store)
    assert (status["state"], status["points"]) == ("stopped", len(points))
    assert status["size_bytes"] >= sum(point["stored_bytes"] for point in points)
    modes = {path.stat().st_mode & 0o777 for path in (store, *store.rglob("*"))}
    assert modes == {0o600, 0o700}


def test_export_takes_a_time_and_never_overwrites(busy_vm, folder, store):
    rig.consnap("protect", "--qmp", busy_vm.qmp_path, "--store", store, "--count", 3)
    out = folder / "a dir: with, odd $name"
    export = ["export", "--store", store, rig.points(store)[1]["taken_at"], out]
    assert rig.consnap(*export).stdout.startswith("exported point 2,")
    assert {path.name: path.stat().st_mode & 0o777 for path in out.iterdir()} == {
        "state.migration": 0o600,
        "disk0.qcow2": 0o600,
    }
    before = rig.tree(out)
    assert "exists already" in rig.refusal(*export)
    assert rig.tree(out) == before

    with rig.tmpfs(folder / "small", "size=4M") as small:
        assert "No space left" in rig.refusal("export", "--store", store, "latest", small / "out")
        assert not list(small.iterdir())


def test_a_streamed_export_runs_and_leaves_no_copy_of_the_memory(busy_vm, folder, store):
    rig.consnap("protect", "--qmp", busy_vm.qmp_path, "--store", store, "--count", 3)
    out = folder / "out"
    with (
        rig.start("export", "--stream", "--store", store, "latest", out) as export,
        busy_vm.restored(out, folder / "copy") as copy,
    ):
        wait_for((out / "state.migration").exists, "the pipe")
        copy.load(out / "state.migration").qmp("cont")
        assert export.wait(PATIENCE) == 0
        copy.check()
        assert os.listdir(out) == ["disk0.qcow2"]

    with rig.start("export", "--stream", "--store", store, "latest", folder / "cut") as export:
        wait_for((folder / "cut/state.migration").exists, "the pipe")
        with open(folder / "cut/state.migration", "rb") as pipe:
            assert pipe.read(4) == b"QEVM"
        assert export.wait(PATIENCE) == 1
    assert not os.listdir(folder / "cut")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("first_point", [True, False], ids=["in-the-first-point", "later"])
def test_a_signal_ends_protect_cleanly(new_vm, store, number, first_point):
    vm = new_vm().boot()
    with rig.Protect(vm, store, *(["--io-limit", "100kB"] if first_point else [])) as protect:
        if first_point:
            protect.wait_for(lambda: protect.progress().epoch_bytes, "the first point to start")
        else:
            protect.wait_for_points()
            protect.wait_for(lambda: rig.status(store)["state"] == "protecting", "the status")
        protect.stop(number)
    assert "Traceback" not in protect.output()
    assert protect.output().endswith("no point was taken\n") == first_point
    assert not vm.qmp("query-consnap")["attached"]
    assert (rig.status(store)["size_bytes"] < MIB / 10) == first_point
    assert vm.run("echo alive") == "alive"
    rig.consnap("verify", "--store", store)


def test_protect_ends_with_an_error_when_qemu_stays_away(new_vm, store):
    vm = new_vm().boot()
    with rig.Protect(vm, store, "--reconnect", "0s") as protect:
        protect.wait_for_points()
        vm.kill()
        assert protect.process.wait(PATIENCE) == 1
    assert "has gone away; the points are safe" in protect.output().splitlines()[-1]


def test_a_terminal_shows_progress_and_then_a_live_line(new_vm, store):
    vm = new_vm().boot()
    protect = ["protect", "--qmp", vm.qmp_path, "--store", store, "--io-limit", "20MB"]
    shown = on_a_terminal(*protect, "--count", 20)
    assert len({line for line in shown if re.fullmatch(r"first point: \d+% of .*", line)}) > 1
    live = r"\d+ points, pause [\d.]+ ms, interval [\d.]+ m?s, [\d.]+ MB/s, store [\d.]+ MB.*"
    assert any(re.fullmatch(live, line) for line in shown)
    assert any(line.startswith("first point: 100% of ") for line in shown)

    for command, words in (
        (["export", "latest", store.with_name("out")], "exporting point 20"),
        (["verify"], "verifying"),
    ):
        *lines, last = on_a_terminal(*command, "--store", store)[1:]
        assert lines and not last
        assert all(re.fullmatch(rf"{words}: \d+% of [\d.]+ MB, \d+ s", line) for line in lines)


def test_people_get_their_own_zone_and_hear_of_a_misspelt_key(new_vm, folder, store, monkeypatch):
    vm = new_vm(memory="16M").launch()
    (settings := folder / "consnap.conf").write_text("[protection]\nMax_Size = 50GB\nretian = 1\n")
    protect = ["protect", "--qmp", vm.qmp_path, "--store", store, "--config-file", settings]
    said = rig.consnap(*protect, "--count", 3).stderr
    assert said.count("retian is ignored; the nearest known key is retain") == 1
    assert rig.status(store)["max_bytes"] == 50 * 10**9

    monkeypatch.setenv("TZ", "Asia/Tokyo")
    assert rig.points(store)[0]["taken_at"].endswith("+00:00")
    table = rig.consnap("points", "--store", store).stdout
    shown = re.findall(r"[\d-]{10} [\d:.]{12} JST", table)[1]
    exported = rig.consnap("export", "--store", store, shown, folder / "out").stdout
    assert exported.startswith(f"exported point 2, taken at {shown}:")


@pytest.mark.parametrize("mode", ["fixed", "adaptive"])
def test_pacing_keeps_to_the_allowance(new_vm, store, mode):
    """A lower bound on time, which no slow machine can break."""
    vm = new_vm().boot()
    pacing = ["--io-limit", "10MB/s", "--flush-mode", mode]
    rig.consnap("protect", "--qmp", vm.qmp_path, "--store", store, "--count", 1, *pacing)
    (point,) = rig.points(store)
    assert point["duration_ms"] / 1000 > (point["stored_bytes"] - 4 * MIB) / 10e6 > 1


def test_points_keep_coming_when_the_guest_uses_the_whole_allowance(new_vm, folder, store):
    vm = new_vm(disks=[Disk.create(folder, "disk0")]).boot()
    rig.consnap("protect", "--qmp", vm.qmp_path, "--store", store, "--count", 1)
    vm.run("(while :; do dd if=/dev/vda of=/dev/null bs=1M iflag=direct; done >/dev/null 2>&1 &)")
    with rig.Protect(vm, store, "--io-limit", "5MB") as protect:
        protect.wait_for_points(5)
        protect.stop()
    assert protect.progress().late > 0


def test_the_demo():
    result = subprocess.run([ROOT / "tools/demo.sh"], capture_output=True, text=True, timeout=280)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("the same process") == 2
    assert (result.stdout + result.stderr).count("rewound to point") == 1
