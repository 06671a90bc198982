"""Only what has changed is read: of a cluster, after a restart, and of a vast, empty VM."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from tests.functional import oracle, rig
from tests.guest.vm import MIB, Disk, qemu_img, wait_for

TIB = 2**40


def host_write(vm, offset, length, pattern, disk="disk0"):
    assert vm.hmp(f'qemu-io drive-{disk} "write -q -P {pattern} {offset} {length}"') == ""


def full_disk(folder, size=32 * MIB, **options):
    (folder / "disk0.raw").write_bytes(os.urandom(size))
    return Disk("disk0", folder / "disk0.raw", **options)


def bytes_read(vm):
    return int(re.search(r"rchar: (\d+)", Path(f"/proc/{vm.process.pid}/io").read_text())[1])


def is_tracking(vm):
    return vm.qmp("query-consnap")["tracking"]


def test_scattered_writes_cost_their_own_size(each_qemu, new_vm, folder, store):
    vm = new_vm(memory="32M", disks=[full_disk(folder)]).launch()
    with rig.Session(vm, store) as session:
        session.point()
        for cluster in range(0, 512, 4):
            host_write(vm, cluster * 65536 + cluster % 15 * 4096, 4096, 7)
        before = bytes_read(vm)
        point = session.point()
        assert point.disk_bytes == 128 * 4096 <= bytes_read(vm) - before < 1.1 * point.disk_bytes
    assert rig.differences(store, point.id, oracle.dump(vm)) == {}


def test_blocks_outlast_epochs_that_are_abandoned_or_lost(new_vm, folder, store):
    size = 34 * MIB + 4608
    vm = new_vm(memory="32M", disks=[full_disk(folder, size, drive="cache=none")]).launch()

    def assert_exact(session):
        assert rig.differences(store, session.point().id, oracle.dump(vm)) == {}

    with rig.Session(vm, store, staging="4MiB") as session:
        session.point()
        # Across two clusters, within a block, and the short block at the end
        for offset, length in ((65536 - 512, 1024), (3 * 65536 + 512, 512), (size - 512, 512)):
            host_write(vm, offset, length, 1)
        assert_exact(session)

        host_write(vm, 4096, 4096, 2)
        assert session.capturer.catch_up(stopped=True).end.outcome == "complete"
        host_write(vm, 8192, 4096, 3)
        session.writer.recover()
        assert_exact(session)

        host_write(vm, 0, 4096, 4)
        # More than the staging memory and the socket's buffer hold together
        host_write(vm, MIB, 32 * MIB, 4)
        epoch = session.epoch(lambda: host_write(vm, MIB, 32 * MIB, 5))
        assert epoch.end.outcome == "staging-full"
        host_write(vm, 12288, 4096, 6)
        while not session.epoch().point:
            pass
        assert_exact(session)

        host_write(vm, 16384, 4096, 7)
        expected = oracle.dump(vm)
        epoch = session.epoch(lambda: host_write(vm, 12288, 12288, 8))
        assert rig.differences(store, epoch.point.id, expected) == {}
        assert_exact(session)


def test_a_write_into_a_cluster_that_the_store_has_lost_heals_it(new_vm, folder, store):
    vm = new_vm(memory="32M", disks=[full_disk(folder)]).launch()
    with rig.Session(vm, store) as session:
        session.point()
        writer = session.writer
        rig.flip_a_bit(store, writer.state[writer.shape.spans[writer.shape.of_kind("disk")[0]]][3])
        host_write(vm, 3 * 65536, 4096, 1)
        epoch = session.epoch()
        assert not epoch.point and "is damaged, so the VM is read again" in epoch.end.reason
        assert rig.differences(store, session.point().id, oracle.dump(vm)) == {}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
def test_the_next_agent_goes_on_and_tracking_ends_if_none_comes(new_vm, folder, store, number):
    vm = new_vm(disks=[full_disk(folder)]).boot()
    vm.run("workload ram 4 200 && workload disk /dev/vda 1 20")

    def protect_and_end(*options):
        with rig.Protect(vm, store, *options) as protect:
            protect.wait_for_points(2)
            protect.process.send_signal(number)
            protect.process.wait()
        wait_for(lambda: not vm.qmp("query-consnap")["attached"], "the engine to notice")
        return rig.record(store, rig.newest_id(store))

    first = protect_and_end()
    vm.wait_for_progress(10)
    assert is_tracking(vm)
    second = protect_and_end("--linger", "200ms")
    assert second.series == first.series
    wait_for(lambda: not is_tracking(vm), "the tracking to end")

    vm.wait_for_progress(10)
    assert protect_and_end().series != second.series
    vm.wait_for_progress(10)
    with rig.Session(vm, store) as session:
        session.assert_exact()
        assert session.counters["disk-active"] + session.counters["disk-before-write"] <= 16
    assert not is_tracking(vm)


def memory_of(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return sum(1024 * int(re.search(rf"{key}:\s+(\d+)", status)[1]) for key in ("VmHWM", "VmPTE"))


@pytest.mark.parametrize("backend", ["ram", "memfd,share=on"])
def test_4_tib_of_ram_and_64_tib_of_disk(new_vm, folder, store, backend):
    """Reading that RAM would take 8 GB of page tables, and if it is shared, 4 TiB of memory."""
    extra = ["-object", f"memory-backend-{backend},id=ram,size=4T,reserve=off"]
    extra += ["-M", "q35,memory-backend=ram", "-cpu", "qemu64,phys-bits=46,vendor=GenuineIntel"]
    disk = Disk.create(folder, "disk0", "64T", "qcow2")
    vm = new_vm(memory="4T", disks=[disk], extra=extra).launch()
    address = oracle.ram_blocks(vm)["ram"][0]

    def mark(word, pattern):
        host_write(vm, 64 * TIB - 4096, 4096, pattern)
        # No agent is tracking, so this write need not be logged.
        with open(f"/proc/{vm.process.pid}/mem", "r+b", buffering=0) as memory:
            os.pwrite(memory.fileno(), word, address + 4 * TIB - 4096)

    before = memory_of(vm.process.pid)
    mark(b"past", 1)
    protect = ["protect", "--qmp", vm.qmp_path, "--store", store, "--count", 2, "--linger", "0s"]
    rig.consnap(*protect)
    mark(b"here", 2)
    rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, 1)
    assert memory_of(vm.process.pid) - before < 256 * MIB

    with open(f"/proc/{vm.process.pid}/mem", "rb", buffering=0) as memory:
        assert os.pread(memory.fileno(), 4, address + 4 * TIB - 4096) == b"past"
    rig.consnap("verify", "--store", store)
    assert rig.status(store)["size_bytes"] < 4 * MIB
    vm.kill()
    last = f"read -P 1 {64 * TIB - 4096} 4096"
    subprocess.run(["qemu-io", "-c", last, disk.path], check=True, capture_output=True)
    assert json.loads(qemu_img("info", "--output=json", disk.path))["actual-size"] < 4 * MIB
