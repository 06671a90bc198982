"""A point is one instant, byte for byte."""

import pytest

from consnap_agent.engines.cow import CowEngine
from tests.functional import oracle, rig
from tests.guest.vm import NICS, Disk

pytestmark = pytest.mark.usefixtures("each_qemu")


class EngineWithoutCopyOnWrite(CowEngine):
    def attach_arguments(self, settings):
        return super().attach_arguments(settings) | {"x-skip-copy-on-write": True}


@pytest.mark.parametrize(
    ("copy_ahead", "data_path"),
    [("0B", "native"), ("64MiB", "native"), ("0B", "python")],
    ids=["protecting", "copying-ahead", "in-python"],
    indirect=["data_path"],
)
def test_first_middle_and_last_of_200_points_are_exact(
    hard_working_vm, store, copy_ahead, data_path
):
    vm, dumps = hard_working_vm, {}
    with rig.Session(vm, store, copy_ahead=copy_ahead) as session:
        for number in range(1, 201):
            if number in (1, 100, 200):
                point, dumps[number] = session.witnessed_point()
            else:
                point = session.point()
            assert point.id == number

    for number, dump in dumps.items():
        assert rig.differences(store, number, dump) == {}, f"point {number}"

    savers = ["active", "vcpu-fault", "neighbour", "disk-active", "disk-before-write"]
    savers.append("dma-fault" if copy_ahead == "0B" else "copied-ahead")
    assert all(session.counters[saver] for saver in savers), session.counters

    # These two were taken with the engine's own resume, not the oracle's.
    pids = [load.pid for load in vm.check()]
    vm.kill()
    for number in (57, 199):
        with rig.restored(vm, store, number) as copy:
            assert [load.pid for load in copy.check()] == pids


def test_the_oracle_fails_without_copy_on_write(hard_working_vm, store):
    with rig.Session(
        hard_working_vm, store, engine=EngineWithoutCopyOnWrite, copy_ahead="0B"
    ) as session:
        point, dump = session.witnessed_point()
    assert rig.differences(store, point.id, dump).keys() == {"pc.ram", "disk0", "disk1"}


def test_the_devices_are_as_stock_qemu_saves_them(new_vm, store, folder):
    # An RTC on the host's clock would tick between the two saves.
    vm = new_vm(disks=[Disk.create(folder, "disk0")], extra=[*NICS, "-rtc", "clock=vm"]).boot()
    vm.run("workload disk /dev/vda 2 0")
    vm.start_network_load()
    with rig.Session(vm, store) as session:
        session.point(3)
        point, dump = session.witnessed_point()
    rig.consnap("export", "--store", store, point.id, folder / "out")
    assert oracle.read_export(folder / "out").devices == dump.devices
