"""What cannot be protected, and bad input: one clear line, and nothing touched."""

import os
import re
import shutil
import socket
import subprocess
import threading

import pytest

from consnap_agent.engines import cow
from consnap_agent.errors import Unsupported
from consnap_agent.store import documents
from consnap_agent.store.file_backend import FileBackend
from tests.functional import rig
from tests.guest.vm import NICS, STOCK_QEMU, Disk, guest_files, patched_qemu, qemu_img, wait_for

NOBODY = 65534
SANDBOX = "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"


@pytest.fixture
def running(new_vm):
    """A refusal needs a running QEMU, but no booted guest."""

    def start(name="vm", **options):
        vm = new_vm(name, **options).launch()
        vm.qmp("cont")
        vm.event_names()
        vm.events.clear()
        return vm

    return start


@pytest.fixture(params=["cow", "stock"])
def each_engine(request, monkeypatch):
    if request.param == "stock":
        monkeypatch.setenv("CONSNAP_QEMU", STOCK_QEMU)


def refused(vm, store, *arguments):
    before = rig.tree(store)
    line = rig.refusal("protect", "--qmp", vm.qmp_path, "--store", store, "--count", 1, *arguments)
    assert rig.tree(store) == before
    assert (vm.status(), vm.event_names()) == ("running", [])
    if vm.qemu != STOCK_QEMU:
        assert not vm.qmp("query-consnap")["tracking"]
    return line


def protect_once(vm, store):
    rig.consnap("protect", "--qmp", vm.qmp_path, "--store", store, "--count", 1, "--linger", "0s")


def test_the_patched_engine_on_an_unpatched_qemu(running, store):
    line = refused(running(qemu=STOCK_QEMU), store, "--engine", "cow")
    assert "no ConSnap engine" in line
    assert "consnap build-qemu" in line


def test_an_interval_that_the_stock_engine_cannot_hold(running, store):
    line = refused(running(qemu=STOCK_QEMU, memory="3G"), store, "--interval", "10s")
    assert "too short an interval for the stock engine, which reads all 3.2 GB" in line
    assert "give 15s or more" in line


def test_a_spool_that_is_no_folder(running, folder, store):
    line = refused(running(qemu=STOCK_QEMU), store, "--spool", folder / "nothing")
    assert f"spool: cannot write to '{folder}/nothing'" in line


def test_a_missing_socket(folder, store):
    line = rig.refusal("protect", "--qmp", folder / "nothing", "--store", store)
    assert "No such file or directory; check the path" in line
    assert not store.exists()


def test_a_socket_that_is_not_qmp(folder, store):
    with socket.create_server(str(folder / "other"), family=socket.AF_UNIX) as server:

        def greet():
            with server.accept()[0] as client:
                client.sendall(b"QEMU monitor - type 'help'\n")

        threading.Thread(target=greet).start()
        line = rig.refusal("protect", "--qmp", folder / "other", "--store", store)
    assert "does not speak QMP" in line


@pytest.mark.parametrize("interval", ["fast", "100", "0s", "1ms", "1M", "2d", "", "1,5s"])
def test_a_nonsense_interval(running, store, interval):
    assert f"interval: {interval!r}" in refused(running(), store, "--interval", interval)


def test_a_store_that_is_not_writable(running, folder, stack):
    vm = running()
    (folder / "file").touch()
    assert "Not a directory" in refused(vm, folder / "file/store")
    read_only = stack.enter_context(rig.tmpfs(folder / "ro", "ro"))
    assert "Read-only file system; choose" in refused(vm, read_only / "store")


def test_a_directory_with_other_files(running, store):
    store.mkdir()
    (store / "thesis.tex").touch()
    assert "is not a ConSnap store" in refused(running(), store)
    assert "is not a ConSnap store" in rig.refusal("points", "--store", store)


@pytest.mark.parametrize(
    ("mine", "other"),
    [
        (["-name", "web1"], ["-name", "web2"]),
        (["-uuid", "0a" * 4 + "-0000-0000-0000-" + "0" * 12], []),
    ],
)
def test_the_store_of_another_vm(running, store, mine, other):
    protect_once(running("one", extra=mine), store)
    assert "belongs to VM" in refused(running("two", extra=other), store)


def test_a_store_of_a_newer_format(running, store):
    vm = running()
    protect_once(vm, store)
    backend = FileBackend(str(store))
    documents.write(backend, "store.json", documents.read(backend, "store.json") | {"format": 3})
    assert "has format 3" in refused(vm, store)
    assert "upgrade ConSnap" in rig.refusal("verify", "--store", store)


def test_a_store_a_socket_and_a_vm_that_are_in_use(running, folder, store):
    second = folder / "second"
    vm = running(extra=["-qmp", f"unix:{second},server=on,wait=off"])
    with rig.Protect(vm, store) as protect:
        protect.wait_for_points(1)
        for qmp, target, cause in (
            (vm.qmp_path, store, "in use by another `consnap protect`"),
            (vm.qmp_path, folder / "other", "one client at a time"),
            (second, folder / "other", "another agent is protecting this VM"),
        ):
            assert cause in rig.refusal("protect", "--qmp", qmp, "--store", target)
        assert not (folder / "other").exists()
        protect.wait_for_points()
        protect.stop()


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ("99", "there is no point 99"),
        ("0", "there is no point 0"),
        ("9" * 30, "there is no point 999"),
        ("lately", "is not a time"),
        ("tomorrow 23:59", "is in the future"),
        ("1h ago", "the nearest is point 1, taken at"),
    ],
)
def test_an_unknown_point(running, folder, store, point, cause):
    protect_once(running(), store)
    before = rig.tree(store)
    assert cause in rig.refusal("export", "--store", store, point, folder / "out")
    assert rig.tree(store) == before
    assert not (folder / "out").exists()


def test_a_shared_disk(running, folder, store, each_engine):
    disk = Disk.create(folder, "disk0", device="virtio-blk-pci,share-rw=on")
    assert "disk 'disk0' is shared" in refused(running(disks=[disk]), store)


@pytest.mark.parametrize("engine", [rig.CowEngine, rig.StockEngine])
def test_a_shared_disk_passes_only_by_each_agents_own_word(running, folder, store, engine):
    vm = running(disks=[Disk.create(folder, "disk0", device="virtio-blk-pci,share-rw=on,serial=a")])
    with rig.Session(vm, store, engine, unshared=("a",)) as session:
        session.point()
    with pytest.raises(Unsupported, match="disk 'disk0' is shared"):
        rig.Session(vm, store, engine, unshared=("b",))


def encrypted_image(folder, format):
    prefix = "encrypt." if format == "qcow2" else ""
    # qemu-img gives up if its trial of the hash ends within one tick, as SHA-256's can.
    settings = ["key-secret=key", "iter-time=10", "hash-alg=sha512"]
    if prefix:
        settings.append("format=luks")
    options = ",".join(prefix + setting for setting in settings)
    path = folder / f"secret.{format}"
    qemu_img("create", "--object", "secret,id=key,data=x", "-f", format, "-o", options, path, "8M")
    return Disk("vault", path, format, f"{prefix}key-secret=key")


@pytest.mark.parametrize("format", ["luks", "qcow2"])
def test_an_encrypted_disk(running, folder, store, format, each_engine):
    vm = running(disks=[encrypted_image(folder, format)], extra=["-object", "secret,id=key,data=x"])
    assert "disk 'vault' is encrypted" in refused(vm, store)


def test_an_encrypted_disk_that_is_plugged_in_later_is_not_stored(running, folder, store):
    vm = running(extra=["-object", "secret,id=key,data=x"])
    file = {"driver": "file", "filename": str(encrypted_image(folder, "luks").path)}
    with rig.Session(vm, store) as session:
        session.point()
        vm.qmp("blockdev-add", driver="luks", node_name="vault", key_secret="key", file=file)
        vm.qmp("device_add", driver="virtio-blk-pci", id="vault", drive="vault")
        epoch = session.epoch()
        assert session.writer.uncommitted_bytes == 0
    assert (epoch.point, epoch.end.outcome) == (None, "unsupported")
    assert "encrypted" in epoch.end.reason


def test_a_disk_beyond_the_limit(running, folder, store, each_engine):
    line = refused(running(disks=[Disk.create(folder, "vast", str(220 * 10**12), "qcow2")]), store)
    assert "its disks are too large: they have 220.0 TB" in line
    assert re.search(r"the limit is (8.8|211.1) TB", line)
    assert "'vast' is the largest" in line


def test_points_wait_while_a_disk_beyond_the_limit_is_plugged_in(running, folder, store):
    vm = running(memory="32M", extra=["-device", "virtio-scsi"])
    with rig.Protect(vm, store) as protect:
        protect.wait_for_points(1)
        vm.qmp("blockdev-add", driver="null-co", node_name="vast", size=220 * 10**12)
        vm.qmp("device_add", driver="scsi-hd", id="vast", drive="vast")
        protect.wait_for(lambda: "they have 220.0 TB" in protect.output(), "the news")
        vm.qmp("device_del", id="vast")
        protect.wait_for_points()
        protect.stop()
    rig.consnap("verify", "--store", store)


def test_a_migration_blocker(running, folder, store, each_engine):
    disk = Disk.create(folder, "disk0", device="nvme,serial=1")
    line = refused(running(disks=[disk]), store)
    assert "non-migratable device" in line
    assert "remove what blocks migration" in line


SHARED_RAM = [
    "-object",
    "memory-backend-memfd,id=ram,size=192M,share=on",
    "-M",
    "memory-backend=ram",
]


def test_a_vhost_user_device(running, folder, store, stack, each_engine):
    address = folder / "vhost"
    node = f"driver=file,node-name=disk,filename={Disk.create(folder, 'disk').path}"
    export = f"vhost-user-blk,id=export,node-name=disk,addr.type=unix,addr.path={address}"
    daemon = subprocess.Popen(["qemu-storage-daemon", "--blockdev", node, "--export", export])
    stack.callback(daemon.wait)
    stack.callback(daemon.kill)
    wait_for(address.exists, "the storage daemon")
    device = ["-chardev", f"socket,id=c,path={address}", "-device", "vhost-user-blk-pci,chardev=c"]
    line = refused(running(extra=[*SHARED_RAM, *device]), store)
    assert "device vhost-user-blk" in line
    assert "from outside QEMU" in line


def test_memory_that_is_shared_with_other_vms(running, store, each_engine):
    memory = ["-object", "memory-backend-memfd,id=shared,size=1M,share=on"]
    vm = running(extra=[*memory, "-device", "ivshmem-plain,memdev=shared,master=on"])
    assert "device ivshmem-plain writes to guest memory" in refused(vm, store)


@pytest.mark.parametrize("device", ["lsi53c895a", "am53c974", "dc390"])
def test_a_controller_that_qemu_cannot_save_while_it_works(running, store, each_engine, device):
    line = refused(running(extra=["-device", device]), store)
    assert f"device {device} cannot be saved in the middle of a request; use virtio-scsi" in line


def test_memory_in_an_ordinary_file(running, folder, store):
    memory = f"memory-backend-file,id=ram,size=192M,share=on,mem-path={folder}/ram"
    vm = running(extra=["-object", memory, "-M", "memory-backend=ram"])
    assert "cannot write-protect memory 'ram'; use anonymous" in refused(vm, store)


@pytest.fixture
def as_libvirt_runs_it(folder, monkeypatch):
    """Options for a QEMU with no privileges, in libvirt's sandbox."""
    shutil.copytree(guest_files(), folder / "guest")
    shutil.copy(patched_qemu(), folder / "qemu")
    monkeypatch.setattr("tests.guest.vm.guest_files", lambda age: folder / "guest")
    disk = Disk.create(folder, "disk0", format="qcow2", drive="cache=none,discard=unmap")
    (folder / "vm").mkdir()
    for path in (folder, *folder.rglob("*")):
        os.chown(path, NOBODY, NOBODY)
    devices = ["virtio-balloon-pci,free-page-reporting=on", "virtio-rng-pci", "virtio-vga"]
    devices += ["piix3-usb-uhci", "usb-tablet"]
    return {
        "qemu": folder / "qemu",
        "disks": [disk],
        "extra": ["-sandbox", SANDBOX, "-vnc", "none", *NICS]
        + [word for device in devices for word in ("-device", device)],
        "user": NOBODY,
        "group": NOBODY,
        "extra_groups": [],
    }


def test_an_unprivileged_sandboxed_qemu_with_novas_devices_works(new_vm, store, as_libvirt_runs_it):
    vm = new_vm(**as_libvirt_runs_it).boot()
    vm.run("workload ram 8 0 && workload trim /dev/vda 2 0")
    vm.start_network_load()
    with rig.Session(vm, store, copy_ahead="0B") as session:
        session.point(10)
        session.assert_exact()
    assert session.counters["vcpu-fault"]
    vm.kill()
    with rig.restored(vm, store) as copy:
        copy.check()
        assert copy.run("head -c 4096 /dev/hwrng | wc -c") == "4096"
        copy.qmp("balloon", value=180 * 2**20)
        wait_for(lambda: copy.qmp("query-balloon")["actual"] == 180 * 2**20, "the balloon")


def test_userfaultfd_denied(running, store, as_libvirt_runs_it, monkeypatch):
    with open("/proc/sys/vm/unprivileged_userfaultfd") as setting:
        assert setting.read() == "0\n", "this test needs the kernel's default"
    vm = running(**as_libvirt_runs_it)
    monkeypatch.setattr(cow, "USERFAULTFD_DEVICE", "/nonexistent")
    with pytest.raises(Unsupported, match=r"may not use userfaultfd .* give the agent access"):
        rig.Session(vm, store)
    assert not store.exists()
    assert not vm.qmp("query-consnap")["tracking"]
