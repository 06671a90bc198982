"""Runs inside the emulated machine, whose kernel has the device mapper."""

import contextlib
import os
import subprocess

import pytest

from consnap_agent import conf
from consnap_agent.engines import choice
from consnap_agent.engines.stock.engine import StockEngine
from consnap_agent.errors import Unsupported
from consnap_agent.keys import key_file
from consnap_agent.monitors.qmp import QmpMonitor
from tests.functional import markers, rig
from tests.guest.vm import Disk, qemu_img, wait_for

SECTORS = 2048
REFUSAL = "disk '{}' is encrypted by the host"


def run(*command, **options):
    # There is no udev to make the nodes.
    subprocess.run(command, check=True, env=os.environ | {"DM_DISABLE_UDEV": "1"}, **options)


def linear(name, device, sector):
    """As LVM makes a volume"""
    table = f"0 {SECTORS} linear {device} {sector}"
    run("dmsetup", "create", name, "--uuid", f"LVM-{name}", "--table", table)
    return f"/dev/mapper/{name}"


def device(node, path):
    return {"node_name": node, "driver": "host_device", "filename": str(path)}


def test_disks_that_the_host_decrypts_are_never_stored_in_clear(new_vm, folder, store):
    plain, below = linear("plain", "/dev/vda", 0), linear("below", "/dev/vda", SECTORS)
    # As Nova opens an encrypted LVM disk
    options = ["--type=plain", "--cipher=aes-cbc-plain64", "--key-size=256", "--key-file=-"]
    run("cryptsetup", "open", *options, below, "vault", input=bytes(32))
    (folder / "by-id").symlink_to("/dev/mapper/vault")
    above = linear("above", "/dev/mapper/vault", 0)
    overlay = folder / "overlay.qcow2"
    qemu_img("create", "-q", "-f", "qcow2", "-b", above, "-F", "raw", overlay)

    vm = new_vm(memory="16M", disks=[Disk("plain", plain)], extra=["-device", "virtio-scsi"])
    vm.launch()

    def plug(**node):
        vm.qmp("blockdev-add", read_only=True, **node)
        vm.qmp("device_add", driver="scsi-hd", id="late", drive="late")

    def unplug():
        vm.qmp("device_del", id="late")
        wait_for(lambda: len(vm.qmp("query-block")) == 1, "the disk to go")
        vm.qmp("blockdev-del", node_name="late")

    with open(above, "rb") as file:
        vm._monitor.send_fd_scm(file.fileno())
        vm.qmp("add-fd", fdset_id=7)
    backed = {"driver": "qcow2", "file": {"driver": "file", "filename": str(overlay)}}
    for node in (
        device("late", "/dev/fdset/7"),
        device("late", folder / "by-id"),
        device("late", os.path.relpath(above)),
        backed | {"node_name": "late"},
    ):
        plug(**node)
        with contextlib.closing(QmpMonitor(str(vm.qmp_path))) as monitor:
            for engine in ("cow", "stock"):
                with pytest.raises(Unsupported, match=REFUSAL.format("late")):
                    choice.attach(monitor, conf.load(engine=engine))
        unplug()

    with rig.Session(vm, folder / "stock", StockEngine, spool=str(folder)) as session:
        plug(**device("late", above))
        assert REFUSAL.format("late") in session.epoch().end.reason
        unplug()

    with rig.Session(vm, store) as session:
        session.point()
        plug(**device("late", above))
        with pytest.raises(Unsupported, match=REFUSAL.format("late")):
            session.epoch()
        assert session.writer.uncommitted_bytes == 0
        unplug()

    # As when Nova swaps a volume for an encrypted one: the shape stays the same.
    with rig.Session(vm, store) as session:
        session.point()
        vm.qmp("blockdev-add", **device("target", above))
        vm.qmp("blockdev-mirror", job_id="swap", device="drive-plain", target="target", sync="full")
        wait_for(lambda: vm.qmp("query-block-jobs")[0]["ready"], "the mirror")
        vm.qmp("job-complete", id="swap")
        wait_for(lambda: not vm.qmp("query-jobs"), "the pivot")
        with pytest.raises(Unsupported, match=REFUSAL.format("plain")):
            session.epoch()
        assert session.writer.uncommitted_bytes == 0

    with open(above, "r+b", buffering=0) as file:
        file.write(secret := os.urandom(4096))
        os.fsync(file.fileno())
    key_file.create(folder / "key")
    where = ["--store", folder / "encrypted", "--key-file", folder / "key"]
    rig.consnap("protect", "--qmp", vm.qmp_path, *where, "--count", 1)
    rig.consnap("export", *where, "latest", folder / "export")
    assert markers.found([secret], markers.files_below(folder / "export"))
    assert not markers.found([secret[:16]], markers.files_below(folder / "encrypted"))
