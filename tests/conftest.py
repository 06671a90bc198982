import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from consnap_agent.keys import key_file
from tests.data_paths import using_data_path
from tests.guest.boots import Boots
from tests.guest.vm import (
    NICS,
    Disk,
    Vm,
    appliance_variables,
    patched_qemu,
    qemu_img,
    qemu_versions,
)

pytest.register_assert_rewrite(
    "tests.functional.rig", "tests.functional.markers", "tests.guest.debian"
)

_SCRATCH = os.environ.get("TMPDIR", "/var/tmp")


@pytest.fixture
def folder():
    """Unlike pytest's own: short enough for socket paths, on a disk, and removed at once."""
    path = Path(tempfile.mkdtemp(prefix="consnap-", dir=_SCRATCH))
    yield path
    shutil.rmtree(path)


@pytest.fixture
def store(folder):
    return folder / "store"


@pytest.fixture
def key(folder, monkeypatch):
    """With it, the test's stores are encrypted."""
    key_file.create(path := folder / "key")
    monkeypatch.setenv(key_file.VARIABLE, str(path))
    return path


@pytest.fixture
def stack(folder):
    with contextlib.ExitStack() as resources:
        yield resources


def pytest_generate_tests(metafunc):
    if "each_qemu" in metafunc.fixturenames:
        metafunc.parametrize("each_qemu", qemu_versions(), indirect=True)


@pytest.fixture
def each_qemu(request, monkeypatch):
    """Runs a test on every version of the patched QEMU."""
    monkeypatch.setenv("CONSNAP_QEMU", patched_qemu(request.param))


@pytest.fixture(scope="session")
def boots():
    with tempfile.TemporaryDirectory(prefix="consnap-", dir=_SCRATCH) as path:
        yield Boots(Path(path))


@pytest.fixture
def new_vm(folder, stack, boots):
    assert os.geteuid() == 0, "the functional tests need root; tools/test.sh sees to it"

    def create(name="vm", **options):
        vm = stack.enter_context(Vm(folder / name, **options))
        vm.boot = lambda: boots.boot(vm)
        return vm

    return create


@pytest.fixture
def busy_vm(folder, new_vm):
    """A guest that loads its RAM, a disk and its network at a moderate pace."""
    vm = new_vm(disks=[Disk.create(folder, "disk0")], extra=NICS).boot()
    vm.run("workload ram 16 2000 && workload trim /dev/vda 4 200")
    vm.start_network_load(200)
    return vm


@pytest.fixture
def hard_working_vm(folder, new_vm):
    """Two vCPUs, flat out on RAM, the network, a raw disk and a qcow2 disk on a base."""
    base = folder / "base.raw"
    base.write_bytes(bytes(range(256)) * 4096 * 16)
    overlay = folder / "disk1.qcow2"
    qemu_img("create", "-q", "-f", "qcow2", "-b", base, "-F", "raw", overlay, "32M")
    disks = [
        Disk.create(folder, "disk0", drive="discard=unmap,cache=none,aio=native"),
        Disk("disk1", overlay, "qcow2"),
    ]
    vm = new_vm(cpus=2, disks=disks, extra=NICS).boot()
    vm.run("workload ram 4 0 && workload ram 4 0")
    vm.run("workload trim /dev/vda 2 0 && workload trim /dev/vdb 2 0")
    vm.start_network_load()
    return vm


@pytest.fixture
def appliances(folder, monkeypatch):
    """For the commands that read files. Their viewers end once the folder is gone."""
    for name, value in appliance_variables().items():
        monkeypatch.setenv(name, value)
    # Or this process might settle on that folder for good.
    monkeypatch.setattr(tempfile, "tempdir", tempfile.gettempdir())
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder / "consnap-files-0"


@pytest.fixture
def data_path(request):
    """For this process, and the commands that it runs."""
    with using_data_path(request.param):
        yield
