"""What the released commit has left on a host: its stores, and guests that still run its QEMU."""

import json

import pytest

from tests import released as released_commit
from tests.functional import oracle, rig
from tests.functional.test_wheel import run
from tests.guest.vm import NICS, Disk, qemu_versions

# On a fresh machine, the released QEMU is built first.
pytestmark = pytest.mark.timeout(1800)


@pytest.fixture(scope="module")
def source():
    with released_commit.source() as folder:
        yield folder


@pytest.fixture(scope="module")
def released(source):
    command = released_commit.install(source)
    return lambda *words: run(*command, *map(str, words)).stdout


def assert_rewinds_exactly(vm, store, point, dump):
    vm.qmp("stop")
    rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, point)
    assert oracle.dump(vm).differences(dump) == {}
    vm.qmp("cont")
    vm.check()


def test_its_store_opens_whole_restores_and_goes_on(released, busy_vm, store):
    vm, dumps = busy_vm, {}
    both = ["--qmp", vm.qmp_path, "--store", store]

    def pin_a_known_instant(name):
        released("protect", *both, "--count", 8, "--interval", "20ms")
        vm.qmp("stop")
        dumps[name] = oracle.dump(vm)
        released("protect", *both, "--count", 1)
        released("pin", "--store", store, "latest", "--name", name)
        vm.qmp("cont")

    # Enough dead data for reclamation to copy the rest into a pack
    vm.run("workload noise 32 >/tmp/bulk")
    released("protect", *both, "--count", 1)
    vm.run("dd if=/dev/zero of=/tmp/bulk bs=1M count=32 conv=notrunc")
    pin_a_known_instant("trunk")
    pin_a_known_instant("abandoned")
    released("rewind", *both, "trunk")
    pin_a_known_instant("branch")
    released("reclaim", "--store", store, "--retain", "all:1ms")
    released("protect", *both, "--count", 8, "--interval", "20ms")
    old = json.loads(released("points", "--store", store, "-f", "json"))
    pins = {point["pin_name"]: point["id"] for point in old if point["pinned"]}
    assert len(old) < old[-1]["id"] and list(store.glob("packs/*"))
    assert "safety" in {point["kind"] for point in old}

    def listed_as_then():
        return [{key: point[key] for key in old[0]} for point in rig.points(store)]

    assert listed_as_then() == old
    assert f"all {len(old)} points are intact" in rig.consnap("verify", "--store", store).stdout
    for name, dump in dumps.items():
        assert rig.differences(store, pins[name], dump) == {}, name

    with rig.Session(vm, store) as session:
        assert session.assert_exact().parent == old[-1]["id"]
    assert_rewinds_exactly(vm, store, "abandoned", dumps["abandoned"])
    assert listed_as_then()[: len(old)] == old
    rig.consnap("reclaim", "--store", store, "--retain", "all:1ms")
    rig.consnap("verify", "--store", store)
    # It is still of its own format, so a host that is not yet upgraded can read it.
    assert "points are intact" in released("verify", "--store", store)
    pids = [load.pid for load in vm.check()]
    vm.kill()
    with rig.restored(vm, store, "branch") as copy:
        assert [load.pid for load in copy.check()] == pids


@pytest.mark.parametrize("version", qemu_versions())
def test_its_qemu_works_with_todays_agent(source, new_vm, folder, store, version):
    qemu = run(source / "kvm_patches/build.sh", version).stdout.strip()
    vm = new_vm(qemu=qemu, disks=[Disk.create(folder, "disk0")], extra=NICS).boot()
    vm.run("workload ram 4 0 && workload trim /dev/vda 2 0")
    vm.start_network_load(200)
    with rig.Session(vm, store) as session:
        session.point(5)
        point, dump = session.witnessed_point()
    assert rig.differences(store, point.id, dump) == {}

    with rig.Protect(vm, store) as protect:
        protect.wait_for_points(10)
        assert_rewinds_exactly(vm, store, point.id, dump)
        protect.wait_for_points()
        protect.stop()
    assert rig.status(store)["engine"] == "cow"
    # Its engine cannot end the tracking by itself, so none is left behind.
    assert not vm.qmp("query-consnap")["tracking"]
    rig.consnap("verify", "--store", store)
