"""Tests that need KVM, or a kernel of their own. tests/functional/test_nested_kvm.py runs them."""

import os
import re
import signal
import subprocess
import time
from pathlib import Path

from consnap_agent.reclaim.reclaimer import reclaim
from consnap_agent.reclaim.retention import Retention
from consnap_agent.restore.instant import serving
from consnap_agent.restore.rewind import Rewinder
from consnap_agent.store import fills
from tests.functional import oracle, rig
from tests.functional.instant_rig import fill_state, loading
from tests.functional.test_rewind import die_at
from tests.guest.vm import MIB, PATIENCE, Disk, wait_for

ALWAYS_PROTECT = {"copy_ahead": "0B"}


def shell(script):
    subprocess.run(["sh", "-ec", script], check=True)


def vhost_nics():
    """Two NICs on one bridge, which leads nowhere."""
    shell("""
        ip link add wire type bridge && ip link set wire up
        for n in 0 1; do ip tuntap add tap$n mode tap; ip link set tap$n master wire up; done
    """)
    return [
        word
        for n in (0, 1)
        for word in (
            *("-netdev", f"tap,id=net{n},ifname=tap{n},script=no,downscript=no,vhost=on"),
            *("-device", f"virtio-net-pci,netdev=net{n},id=nic{n}"),
        )
    ]


def busy_on_vhost_net(new_vm, folder):
    disk = Disk.create(folder, "disk0", "8M")
    # There is one CPU, and the guest would leave the oracle and the agent a fraction of it.
    yielding = {"preexec_fn": lambda: os.nice(12)}
    vm = new_vm(memory="128M", cpus=2, disks=[disk], extra=vhost_nics(), **yielding).boot()
    assert vm.qmp("query-kvm")["enabled"]
    vm.run("workload ram 1 0 && workload trim /dev/vda 1 100")
    vm.start_network_load(100)
    backend = "/machine/peripheral/nic1/virtio-backend"
    assert vm.qmp("x-query-virtio-status", path=backend)["vhost-started"]
    return vm


def test_each_way_of_saving_a_page_is_exact(new_vm, folder, store):
    vm = busy_on_vhost_net(new_vm, folder)
    with rig.Session(vm, store, **ALWAYS_PROTECT) as session:
        session.assert_exact()
        session.point(5)
        session.assert_exact()
    assert all(session.counters[saver] for saver in ("vcpu-fault", "dma-fault", "active"))

    # What an unpatched QEMU under libvirt gets. Emulated, 7.2 would be stopped for all of it.
    with rig.Session(vm, store, rig.PreCopyEngine, spool="/mnt") as session:
        session.assert_exact(lambda: None)


def test_two_vcpus_with_vhost_net_are_exact_and_keep_time(new_vm, folder, store):
    vm = busy_on_vhost_net(new_vm, folder)
    with rig.Session(vm, store) as session:
        session.point(5)
        point, dump = session.witnessed_point()
        assert rig.differences(store, point.id, dump) == {}
        assert session.counters["copied-ahead"]

        rewinder = Rewinder(rig.open_store(store), session.capturer)
        vm.qmp("stop")
        undo = rewinder.rewind(point.id).safety
        # Loading a vCPU's clock registers makes KVM itself rewrite the guest's clock page.
        differences = oracle.dump(vm).differences(dump)
        assert differences.pop("pc.ram", "1 pages").startswith("1 pages")
        assert differences == {}
        vm.qmp("cont")
        vm.check()
        rewinder.rewind(undo)
        vm.check()

    # The clock is read with no agent running, which would delay the replies on this one CPU.
    before = vm.clock_offset()
    with rig.Protect(vm, store) as protect:
        first = protect.wait_for_points(1)
        vm.event_names()
        vm.events.clear()
        time.sleep(60)
        protect.stop()
    drift = vm.clock_offset() - before
    with rig.open_store(store).reading() as history:
        paused = sum(point.pause_ms for point in history.catalog.points(first)) / 1000
    assert vm.event_names() == []
    print(f"drift {drift:.3f} s, paused {paused:.3f} s")
    assert abs(drift) < 0.06 < paused

    pids = [load.pid for load in vm.check()]
    vm.kill()
    with rig.restored(vm, store) as copy:
        assert [load.pid for load in copy.check()] == pids


def test_instant_rewinds_are_exact_and_outlive_their_agents(new_vm, folder, store):
    disk, yielding = Disk.create(folder, "disk0", "8M"), {"preexec_fn": lambda: os.nice(12)}
    vm = new_vm(memory="128M", cpus=2, disks=[disk], extra=vhost_nics(), **yielding).boot()
    vm.run("workload ram 1 200 && workload trim /dev/vda 1 100 && workload noise 4 >/tmp/bulk")
    vm.start_network_load(100)
    with rig.Session(vm, store) as session:
        past, at_past = session.witnessed_point()
        vm.run("workload noise 4 | tr a b >/tmp/bulk")
        # vCPUs and vhost fault in the kernel, while points protect the same memory.
        with loading(session, past.id) as finish:
            vm.check()
            session.point(2)
            vm.qmp("stop")
            point = session.point()
            assert fill_state(vm) == "running"
            finish()
        assert rig.differences(store, point.id, oracle.dump(vm)) == {}

    opened = rig.open_store(store)
    for step in ("reset-for-a-fill", "devices-waiting", "loaded", "half-filled", "filled"):
        vm.qmp("cont")
        vm.wait_for_progress()
        vm.qmp("stop")
        command = "rewind", "--instant", "--qmp", vm.qmp_path, "--store", store, past.id
        assert die_at(step, *command).wait(PATIENCE) == -signal.SIGKILL
        serving.take_over(opened, *fills.read_all(opened.backend))
        with rig.Session(vm, store) as session:
            Rewinder(opened, session.capturer).finish_interrupted()
        # As above, KVM rewrites the guest's clock page.
        differences = oracle.dump(vm).differences(at_past)
        assert differences.pop("pc.ram", "1 pages").startswith("1 pages"), step
        assert differences == {}, step
    vm.qmp("cont")
    vm.check()


def test_huge_pages_and_paged_out_memory_are_exact(new_vm, store):
    shell("echo 40 >/proc/sys/vm/nr_hugepages; busybox mkswap /dev/vda; swapon /dev/vda")
    shell("mount -t cgroup2 none /sys/fs/cgroup; mkdir /sys/fs/cgroup/vm")
    shell("echo +memory >/sys/fs/cgroup/cgroup.subtree_control")
    group = Path("/sys/fs/cgroup/vm")
    extra = [
        *("-object", "memory-backend-ram,id=plain,size=96M"),
        *("-object", "memory-backend-memfd,id=huge,size=64M,hugetlb=on,hugetlbsize=2M"),
        *("-numa", "node,memdev=plain", "-numa", "node,memdev=huge"),
    ]
    vm = new_vm(memory="160M", extra=extra).launch()
    (group / "cgroup.procs").write_text(str(vm.process.pid))
    vm.qmp("cont")
    vm.wait_for_boot()
    vm.run("mkdir /run/0 /run/1; for n in 0 1; do mount -t tmpfs -o mpol=bind:$n t /run/$n; done")

    def scribble(value):
        vm.run(f"for n in 0 1; do seq {value} 99999 | dd conv=notrunc bs=64K of=/run/$n/f; done")

    def page_out():
        def swapped():
            subprocess.run(["sh", "-c", f"echo 64M >{group}/memory.reclaim 2>&-"], check=False)
            status = Path(f"/proc/{vm.process.pid}/status").read_text()
            return int(re.search(r"VmSwap:\s+(\d+)", status)[1]) * 1024 > 16 * MIB

        wait_for(swapped, "the guest to be paged out")

    scribble(1)
    page_out()
    with rig.Session(vm, store, **ALWAYS_PROTECT) as session:
        point, dump = session.witnessed_point(lambda: (page_out(), scribble(2)))
        assert rig.differences(store, point.id, dump) == {}
        assert dump.ram["huge"][1]
        assert session.counters["neighbour"] > 512
        page_out()
        session.assert_exact(lambda: scribble(3))


def test_steps_of_the_hosts_clock_keep_the_order_and_expire_nothing(new_vm, store):
    vm, year = new_vm(memory="96M").launch(), 365 * 86400
    with rig.Session(vm, store) as session:
        points = [session.point()]
        for step in (year, -2 * year, year):
            time.clock_settime(time.CLOCK_REALTIME, time.time() + step)
            points.append(session.point())
    assert [round((p.taken_at - points[0].taken_at) / year / 1e9) for p in points] == [0, 1, -1, 0]
    assert sorted(points, key=lambda point: point.clock) == points
    assert reclaim(rig.open_store(store), Retention.parse("all:10m")).dropped == 0


def saved_kvmclock(store, point, folder):
    rig.consnap("export", "--store", store, point.id, folder)
    devices = oracle.read_export(folder).devices
    # After the section's name come its instance and its version.
    return devices.split(b"\x08kvmclock")[1][8:16]


def test_a_point_between_a_load_and_the_first_run_has_the_loaded_clock(new_vm, folder, store):
    vm = new_vm(memory="32M").launch()
    vm.qmp("cont")
    with rig.Session(vm, store) as session:
        point = session.point()
    clock = saved_kvmclock(store, point, folder / "out")
    vm.kill()

    vm = new_vm(memory="32M").load(folder / "out/state.migration")
    with rig.Session(vm, store) as session:
        assert saved_kvmclock(store, session.point(), folder / "after-a-migration") == clock
    vm.kill()

    vm = new_vm(memory="32M").launch()
    with rig.Session(vm, store) as session:
        Rewinder(rig.open_store(store), session.capturer).rewind(point.id)
        assert vm.status() != "running"
        assert saved_kvmclock(store, session.point(), folder / "after-a-rewind") == clock


def test_a_guest_that_writes_all_over_its_huge_pages_gets_exact_points(new_vm, store):
    shell("echo 70 >/proc/sys/vm/nr_hugepages")
    backend = "memory-backend-memfd,id=huge,size=128M,hugetlb=on,hugetlbsize=2M"
    extra = ["-object", backend, "-M", "memory-backend=huge"]
    vm = new_vm(memory="128M", extra=extra, preexec_fn=lambda: os.nice(12)).boot()
    # Four faults would fill the staging memory, and the guest makes more at once.
    vm.run("workload ram 32 20")
    with rig.Session(vm, store, staging="8MiB") as session:
        first = session.epoch(lambda: vm.wait_for_progress(50))
        assert first.end.outcome == "staging-full"
        assert session.writer.uncommitted_bytes > 30 * MIB
        assert any(session.epoch().point for _ in range(8))
        session.assert_exact(lambda: vm.wait_for_progress(5))
    vm.check()


def test_a_disks_queues_add_no_call_into_kvm_to_the_pause(new_vm, folder):
    """The benchmark's part `ioctls` reads what this prints."""
    counts = {}
    for cpus, queues in ((1, 1), (1, 8), (2, 8)):
        name = f"vm-{cpus}-{queues}"
        disk = Disk.create(folder, name, "8M", device=f"virtio-blk-pci,num-queues={queues}")
        yielding = {"preexec_fn": lambda: os.nice(12)}
        vm = new_vm(name, memory="96M", cpus=cpus, disks=[disk], **yielding).boot()
        vm.run("dd if=/dev/vda of=/dev/null count=1 iflag=direct")
        with rig.Session(vm, vm.folder / "store") as session:
            session.point()
            vm.hmp(f"logfile {vm.folder}/trace")
            vm.hmp("log trace:consnap_pause*,trace:kvm_*ioctl")
            session.point(5)
        vm.kill()
        trace = (vm.folder / "trace").read_text()
        pauses = re.findall(r"consnap_pause_begin(.*?)consnap_pause ", trace, re.DOTALL)
        # The fewest, for a vCPU's own calls to run may fall on either side of a pause's ends.
        counts[cpus, queues] = min(len(re.findall(r"kvm_\w*ioctl", pause)) for pause in pauses)
        print(f"ioctls in a pause: {cpus} vCPUs, {queues} queues, {counts[cpus, queues]} calls")
    assert 0 < counts[1, 8] < counts[1, 1] + 7
