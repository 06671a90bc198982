"""What every engine must do, and what one does in place of an ability that it lacks."""

import errno
import json
import os

import pytest

from consnap_agent import conf
from consnap_agent.engines.base import Ability
from consnap_agent.engines.cow import CowEngine
from consnap_agent.engines.stock.engine import StockEngine
from consnap_agent.errors import Incompatible, Unsupported
from consnap_agent.monitors.address import Address
from consnap_agent.restore.rewind import Rewinder
from consnap_agent.restore.transplant import transplant
from consnap_agent.store.file_backend import FileBackend
from consnap_agent.units import MILLISECOND
from tests.functional import oracle, rig
from tests.guest.vm import MIB, STOCK_QEMU, Disk, qemu_img, wait_for

ENGINES = {"cow": CowEngine, "background": StockEngine, "pre-copy": rig.PreCopyEngine}


@pytest.fixture(params=ENGINES, autouse=True)
def engine(request, monkeypatch):
    """The stock engine gets Debian's own QEMU."""
    if request.param != "cow":
        monkeypatch.setenv("CONSNAP_QEMU", STOCK_QEMU)
    return ENGINES[request.param]


# For what does not depend on how the stock engine copies RAM
once_each = pytest.mark.parametrize("engine", ["cow", "background"], indirect=True)


class FailingBackend(FileBackend):
    """Fails the next sync in one folder."""

    failing = None

    def create(self, name):
        file = super().create(name)
        sync = file.sync

        def failing_sync():
            if self.failing and name.startswith(self.failing):
                self.failing = None
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            sync()

        file.sync = failing_sync
        return file


def test_a_lost_epoch_a_pause_thinning_and_a_restore(busy_vm, store, engine):
    vm, backend = busy_vm, FailingBackend(str(store))
    with rig.Session(vm, store, engine, backend) as session:
        session.point()
        for number, step in enumerate(("segments", "index", "journal")):
            vm.run(f"workload noise 1 | tee /tmp/{step} | dd of=/dev/vda bs=1M seek={20 + number}")
            vm.run("sync")
            backend.failing = step
            with pytest.raises(OSError, match="Input/output"):
                session.epoch()
            session.writer.recover()
        running = session.assert_exact()
        pids = [load.pid for load in vm.check()]

        assert session.epoch(lambda: vm.qmp("stop")).point
        paused = session.point(2)
        assert vm.status() == "paused"
    assert (paused.pause_ms, paused.ram_pages, paused.disk_bytes) == (0, 0, 0)
    rig.consnap("pin", "--store", store, running.id)
    rig.consnap("reclaim", "--store", store, "--retain", "all:1ms")
    assert [point["id"] for point in rig.points(store)] == [running.id, paused.id]
    assert rig.differences(store, paused.id, oracle.dump(vm)) == {}

    rig.consnap("verify", "--store", store)
    vm.kill()
    with rig.restored(vm, store, running.id) as copy:
        assert [load.pid for load in copy.check()] == pids


def test_a_point_after_the_first_holds_only_what_changed(new_vm, store, engine):
    vm = new_vm().boot()
    with rig.Session(vm, store, engine) as session:
        first = session.point()
        idle = session.point(2)
        vm.run("workload noise 8 >/tmp/noise")
        busy = session.point()
    assert idle.ram_pages < first.ram_pages / 20
    assert 2048 <= busy.ram_pages < 4096
    assert busy.stored_bytes > 8 * 2**20 > 20 * idle.stored_bytes


def test_discards_and_zeroes_on_raw_and_qcow2_beside_a_config_drive(new_vm, folder, store, engine):
    base, config = folder / "base.raw", folder / "config.raw"
    base.write_bytes(os.urandom(8 * MIB))
    config.write_bytes(os.urandom(MIB + 2048))
    overlay = folder / "overlay.qcow2"
    qemu_img("create", "-q", "-f", "qcow2", "-b", base, "-F", "raw", overlay, "16M")
    raw = Disk.create(folder, "raw", "16M")
    disks = [raw, Disk("overlay", overlay, "qcow2"), Disk("config", config, drive="readonly=on")]
    vm = new_vm(disks=disks).boot()

    def on_both(command):
        vm.run(f"for d in /dev/vda /dev/vdb; do {command} || exit; done")

    def write():
        on_both("workload noise 6 | dd of=$d bs=1M iflag=fullblock oflag=direct")

    def wipe():
        on_both("blkdiscard -o 4096 -l 3145728 $d && workload zero $d 4194304 1052672")

    write()
    with rig.Session(vm, store, engine) as session:
        session.assert_exact(wipe)
        if Ability.UNNOTICED not in engine.abilities:
            # QEMU ignores discards while a backup job runs.
            wipe()
        wiped = session.assert_exact(write)
        # qcow2 discards only whole clusters, so it leaves 64 KiB at the two ends together.
        assert wiped.disk_bytes >= 2 * (3145728 + 1052672) - 65536
        assert wiped.stored_bytes < 4 * MIB
        session.assert_exact(wipe)


@once_each
def test_a_huge_sparse_disk_costs_only_its_data(new_vm, folder, store, engine):
    vm = new_vm(disks=[Disk.create(folder, "big", "100G", "qcow2")]).boot()
    vm.run("echo far-away | dd of=/dev/vda bs=1M seek=99999 conv=fsync")
    with rig.Session(vm, store, engine) as session:
        assert session.point().disk_bytes == 64 * 1024
    rig.consnap("export", "--store", store, "latest", folder / "out")
    extents = json.loads(qemu_img("map", "--output=json", folder / "out/big.qcow2"))
    assert [(e["start"], e["length"]) for e in extents if e["data"]] == [(99999 * MIB, 65536)]


@once_each
def test_hot_plug_and_resize_start_a_new_base_and_old_points_stay(new_vm, folder, store, engine):
    vm = new_vm(memory="192M,slots=2,maxmem=1G", disks=[Disk.create(folder, "disk0")]).boot()
    vm.run("workload ram 8 2000 && workload disk /dev/vda 2 200")
    added = Disk.create(folder, "added")

    def add_memory():
        vm.qmp("object-add", qom_type="memory-backend-ram", id="more", size=128 * MIB)
        vm.qmp("device_add", driver="pc-dimm", id="dimm", memdev="more")

    def add_disk():
        file = {"driver": "file", "filename": str(added.path)}
        vm.qmp("blockdev-add", driver="raw", node_name="added", file=file)
        vm.qmp("device_add", driver="virtio-blk-pci", id="added", drive="added")
        vm.options["disks"].append(added)
        vm.run("until [ -b /dev/vdb ]; do sleep .1; done; echo new | dd of=/dev/vdb conv=fsync")

    def unplug(device):
        vm.events.clear()
        vm.qmp("device_del", id=device)
        wait_for(
            lambda: (
                vm.event_names()
                and any(event.get("data", {}).get("device") == device for event in vm.events)
            ),
            f"{device} to go",
        )

    def remove_disk():
        unplug("added")
        wait_for(lambda: len(vm.qmp("query-block")) == 1, "the device to let go of its image")
        vm.qmp("blockdev-del", node_name="added")
        vm.options["disks"].remove(added)

    def remove_memory():
        unplug("dimm")
        vm.qmp("object-del", id="more")
        wait_for(lambda: "more" not in oracle.ram_blocks(vm), "the memory to be freed")

    def resize(size):
        return lambda: vm.qmp("block_resize", device="drive-disk0", size=size)

    dumps = []
    changes = [add_memory, add_disk, resize(64 * MIB), resize(8 * MIB), remove_disk, remove_memory]
    with rig.Session(vm, store, engine) as session:
        dumps.append(session.witnessed_point())
        for change in changes:
            # In mid-epoch, which is the worst moment. A short epoch may be over all the same.
            assert session.epoch(change).end.outcome in ("layout-changed", "complete")
            wait_for(lambda: session.epoch().point, "a point")
            dumps.append(session.witnessed_point())
    for point, dump in dumps:
        assert rig.differences(store, point.id, dump) == {}
    assert len({point.shape for point, _ in dumps}) == len(dumps)
    vm.check()


@once_each
def test_a_point_is_loaded_into_a_qemu_that_has_not_run(busy_vm, store, engine):
    vm = busy_vm
    with rig.Session(vm, store, engine) as session:
        point, dump = session.witnessed_point()
    vm.run("workload noise 2 | dd of=/dev/vda bs=1M seek=20 conv=fsync")
    vm.kill()
    vm.launch()
    with rig.open_store(store).reading() as history:
        transplant(history, point, Address("qmp", str(vm.qmp_path)), conf.load())
    assert oracle.dump(vm).differences(dump) == {}
    assert vm.qmp("query-block")[0]["inserted"]["file"] == str(vm.options["disks"][0].path)
    vm.qmp("cont")
    vm.check()


def traces(vm):
    nodes = vm.qmp("query-named-block-nodes", flat=True)
    queries = ("migrate-capabilities", "migrate-parameters", "jobs", "fdsets", "status")
    return (
        {node["node-name"]: node.get("dirty-bitmaps", []) for node in nodes},
        vm.qmp("qom-list", path="/objects"),
        [vm.qmp(f"query-{query}") for query in queries],
    )


def test_its_abilities_are_as_declared_and_it_leaves_no_trace(new_vm, folder, store, engine):
    vm = new_vm(disks=[Disk.create(folder, "disk0")]).launch()
    vm.qmp("migrate-set-capabilities", capabilities=[{"capability": "xbzrle", "state": True}])
    vm.qmp("cont")
    before = traces(vm)
    vm.events.clear()
    with rig.Session(vm, store, engine) as session:
        point = session.point(2)
        assert ("STOP" not in vm.event_names()) == (Ability.UNNOTICED in engine.abilities)

        if Ability.FREQUENT in engine.abilities:
            assert session.engine.choose_interval(10 * MILLISECOND) == 10 * MILLISECOND
        else:
            with pytest.raises(Unsupported, match="too short an interval"):
                session.engine.choose_interval(100 * MILLISECOND)

        rewinder = Rewinder(rig.open_store(store), session.capturer)
        if Ability.REWIND in engine.abilities:
            assert rewinder.rewind(point.id).target == point.id
        else:
            with pytest.raises(Incompatible, match="restore the point cold"):
                rewinder.rewind(point.id)
    assert traces(vm) == before
