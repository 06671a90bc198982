"""A point's disks over NBD, as qemu-img sees them."""

import contextlib
import json
import os
import subprocess

import pytest

from tests.functional import rig
from tests.functional.test_rewind import protect_once
from tests.guest.vm import CONSNAP, MIB, PATIENCE, Disk, qemu_img, wait_for


@pytest.fixture
def disks(new_vm, folder, store):
    """The second ends inside a cluster."""
    made = [Disk.create(folder, "root", "1T", "qcow2"), Disk.create(folder, "odd.1", MIB + 512)]
    made[1].path.write_bytes(os.urandom(MIB + 512))
    writes = ["write -P 7 4k 8k", "write -P 9 900G 1M"]
    subprocess.run(["qemu-io", made[0].path, *(f"-c{each}" for each in writes)], check=True)
    vm = new_vm(disks=made).launch()
    protect_once(vm, store)
    vm.kill()
    return made


@contextlib.contextmanager
def serving(store, socket):
    command = [CONSNAP, "serve", "--store", store, "latest", "--socket", socket]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            assert process.stdout.readline().startswith("serving the disks of point 1")
            odd, root = (process.stdout.readline().split()[0] for _ in range(2))
            yield process, root, odd
        finally:
            process.kill()


def test_the_disks_are_exact_sparse_and_read_only(disks, store, folder):
    socket, before = folder / "a b&c.sock", rig.tree(store)
    with serving(store, socket) as (process, root, odd):
        for disk, address in zip(disks, (root, odd), strict=True):
            qemu_img("compare", "-F", "raw", disk.path, address)
        extents = json.loads(qemu_img("map", "--output=json", "-f", "raw", root))
        with_data = [(each["start"], each["length"]) for each in extents if each["data"]]
        assert with_data == [(0, 65536), (900 * 2**30, MIB)]

        for address in (root, root.replace("///root", "///other")):
            assert subprocess.run(["qemu-io", "-f", "raw", "-c", "write 0 512", address]).returncode
        assert socket.stat().st_mode & 0o022 == 0
        again = "serve", "--store", store, "latest", "--socket"
        assert "is in use" in rig.refusal(*again, socket)
        assert "is too long" in rig.refusal(*again, folder / ("s" * 100))
        assert "there is no folder" in rig.refusal(*again, folder / "none/socket")

        process.terminate()
        assert (process.wait(PATIENCE), process.stderr.read()) == (0, "")
    assert not socket.exists() and rig.tree(store) == before


def test_damage_is_an_error_and_a_killed_server_can_be_started_again(disks, store, folder):
    with rig.open_store(store).reading() as history:
        point = history.point(1)
        span = next(s for r, s in history.shape(point).spans.items() if r.name == "odd.1")
        rig.flip_a_bit(store, history.sparse_state(point).with_data(span)[3])

    def reads(address, place):
        command = ["qemu-io", "-r", "-f", "raw", "-c", f"read {place} 512", address]
        return subprocess.run(command).returncode == 0

    for _ in range(2):
        with serving(store, folder / "socket") as (process, _, odd):
            assert [reads(odd, place) for place in ("128k", "192k", "256k")] == [True, False, True]
            assert "`consnap verify`" in process.stderr.readline()
        wait_for(lambda odd=odd: not reads(odd, "0"), "nbdkit to end")
