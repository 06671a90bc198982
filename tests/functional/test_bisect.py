"""The search for the last good point, on clones under a real libvirtd."""

import os
import re
import signal
import subprocess
import sys

import pytest

from tests.functional import rig
from tests.guest.libvirtd import Libvirtd
from tests.guest.vm import CONSNAP, PATIENCE, STOCK_QEMU, Disk, wait_for

_NIC = """
    <interface type='ethernet'><target dev='own0'/><model type='virtio'/></interface>
    <graphics type='vnc' listen='127.0.0.1' port='5977' autoport='no'/>
"""


def in_the_clone(command):
    """Words that run a shell command in a clone, and exit with the number that it prints."""
    script = (
        "import os, socket, sys; from tests.guest.vm import Guest; "
        "shell = socket.socket(socket.AF_UNIX); shell.connect(os.environ['CONSNAP_SERIAL1']); "
        "sys.exit(int(Guest(shell, []).run(sys.argv[1]).split()[-1]))"
    )
    return [sys.executable, "-c", script, command]


def bisect(store, folder, good, bad, *more):
    (folder / "clones").mkdir(exist_ok=True)
    ends = "--good", good, "--bad", bad
    return ["bisect", "--store", store, "--disk-dir", folder / "clones", *ends, *more]


def assert_nothing_is_left(libvirtd, folder, *domains):
    assert libvirtd.virsh("list", "--all", "--name").split() == list(domains)
    assert not list((folder / "clones").iterdir())


def ends(output):
    return tuple(map(int, re.findall(r"the (?:last good|first bad) point is (\d+)", output)))


@pytest.fixture
def libvirtd(folder, store, monkeypatch):
    """Of the points 1 to 12, each has its number on the disk and in RAM."""
    with Libvirtd(folder) as daemon:
        monkeypatch.setenv("LIBVIRT_DEFAULT_URI", daemon.uri)
        daemon.start("web1", Disk.create(folder, "root", format="qcow2"), devices=_NIC)
        with daemon.guest() as guest, rig.Session("web1", store) as session:
            guest.run("ip address add 10.0.0.5/24 dev eth0 && ip link set eth0 up")
            guest.run("mkdir /tmp/www && httpd -h /tmp/www")
            for number in range(1, 13):
                guest.run(f"echo {number} | tee /tmp/www/n | dd of=/dev/vda conv=fsync")
                assert session.point().id == number
        yield daemon


ON_DISK = "n=$(dd if=/dev/vda count=1 iflag=direct 2>/dev/null | head -n 1)"


def test_it_names_the_last_good_point_and_the_way_back(libvirtd, store, folder):
    # A clone's writes reach neither the next clone nor the original.
    spoil = "echo 99 | dd of=/dev/vda conv=fsync"
    is_cut_off = "grep -q 0 /sys/class/net/eth0/carrier"
    command = in_the_clone(f"{ON_DISK}; {spoil}; {is_cut_off} && echo $((n > 7))")
    before = rig.tree(store)
    output = rig.consnap(*bisect(store, folder, 1, "latest", "--", *command)).stdout
    assert ends(output) == (7, 8)
    assert rig.tree(store) == before
    assert_nothing_is_left(libvirtd, folder, "web1")

    rig.consnap(*output.splitlines()[-1].split("consnap ", 1)[1].split())
    with libvirtd.guest() as guest:
        assert guest.run(f"{ON_DISK}; echo $n") == "7"
    assert "which a rewind has left behind; the nearest point on its branch is 7" in rig.refusal(
        *bisect(store, folder, 9, "latest", "true")
    )
    # Its branch is 6, 7 and the rewind's own point.
    output = rig.consnap(*bisect(store, folder, 6, "latest", "true"), status=1)
    assert re.findall(r"^point (\d+)", output.stdout, re.MULTILINE) == ["7", "14"]
    assert "finds point 14 good too" in output.stderr


def test_the_exit_codes_are_gits(libvirtd, store, folder):
    def search(script, good=4, bad=9, **options):
        command = "sh", "-c", f"n=$CONSNAP_POINT; {script}"
        return rig.consnap(*bisect(store, folder, good, bad, "--", *command), **options)

    output = search("case $n in 6 | 7) exit 125;; esac; exit $((n > 6 ? 127 : 0))").stdout
    assert ends(output) == (5, 8) and "could not tell about the 2 between" in output
    assert "exited with 128" in search("exit 128", status=1).stderr
    assert "finds point 4 bad too" in search("false", 4, 5, status=1).stderr
    assert "must come before" in search("true", 5, 5, status=2).stderr
    assert "no program 'none'" in rig.refusal(*bisect(store, folder, 1, 9, "none"))
    assert_nothing_is_left(libvirtd, folder, "web1")


def test_with_an_address_the_command_reaches_the_clone_and_nothing_else(libvirtd, store, folder):
    script = """
        [ "$(ip -o link | wc -l)" = 2 ] || exit 200
        virsh dumpxml "$CONSNAP_DOMAIN" | grep -q "listen type='none'" || exit 201
        n=$(busybox wget -Y off -qO- http://10.0.0.5/n) && [ "$n" = "$CONSNAP_POINT" ] || exit 202
        [ "$n" -le 3 ]
    """
    words = bisect(store, folder, 1, 6, "--address", "10.0.0.1/24", "--", "sh", "-c", script)
    result = libvirtd.beside(CONSNAP, *words)
    assert ends(result.stdout) == (3, 4), result
    assert "bisect" not in libvirtd.beside("ip", "link").stdout
    assert "run this as root on libvirt's host" in rig.refusal(*words)
    assert_nothing_is_left(libvirtd, folder, "web1")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP, signal.SIGKILL])
def test_nothing_outlives_an_interruption(libvirtd, store, folder, stack, number):
    words = bisect(store, folder, 1, 12, "--", "sh", "-c", "sleep 60 & echo $!; wait")
    command = ["env", "--default-signal", CONSNAP, *map(str, words)]
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
    sleeper = int(process.stdout.readline())
    process.send_signal(number)
    process.wait(PATIENCE)
    if number == signal.SIGKILL:
        os.kill(sleeper, signal.SIGKILL)
        wait_for(lambda: libvirtd.virsh("list", "--all", "--name") == "web1", "the clone to end")
    else:
        assert_nothing_is_left(libvirtd, folder, "web1")
        state = ["ps", "-o", "stat=", str(sleeper)]
        wait_for(lambda: b"S" not in subprocess.run(state, capture_output=True).stdout, "its end")


def test_an_unpatched_qemu_loads_each_clone_the_plain_way(libvirtd, store, folder):
    libvirtd.virsh("destroy", "web1")
    (folder / "qemu-system-x86_64").unlink()
    (folder / "qemu-system-x86_64").symlink_to(STOCK_QEMU)
    command = in_the_clone(f"{ON_DISK}; echo $((n > 2))")
    assert ends(rig.consnap(*bisect(store, folder, 1, 4, "--", *command)).stdout) == (2, 3)
    assert_nothing_is_left(libvirtd, folder, "web1")
