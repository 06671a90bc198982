"""Domains of a real libvirtd, whose QEMU may not call userfaultfd by itself."""

import hashlib
import json
import re
import subprocess
from pathlib import Path

import pytest

from tests.functional import rig
from tests.guest.libvirtd import Libvirtd
from tests.guest.vm import Disk

ON_DISK = "dd if=/dev/vda bs=4K skip=4096 count=1 iflag=direct 2>/dev/null | head -n 1"


@pytest.fixture
def libvirtd(folder, monkeypatch):
    assert Path("/proc/sys/vm/unprivileged_userfaultfd").read_text() == "0\n"
    with Libvirtd(folder) as daemon:
        monkeypatch.setenv("LIBVIRT_DEFAULT_URI", daemon.uri)
        daemon.start("web1", Disk.create(folder, "root", format="qcow2"))
        with daemon.guest() as guest:
            guest.run("workload ram 8 2000 && workload trim /dev/vda 2 200")
        yield daemon


def mark(libvirtd, word):
    with libvirtd.guest() as guest:
        guest.run(f"echo {word} | tee /tmp/word | dd of=/dev/vda bs=1M seek=16 conv=fsync")


def marked(libvirtd, prefix=""):
    with libvirtd.guest(prefix) as guest:
        guest.check()
        assert guest.run(ON_DISK) == guest.run("cat /tmp/word")
        return guest.run("cat /tmp/word")


def test_a_domain_is_protected_and_rewound(libvirtd, store):
    uuid = libvirtd.virsh("domuuid", "web1")
    owners = subprocess.check_output(["ps", "-ww", "-o", "user:20=,args=", "-e"], text=True)
    assert re.search(f"^libvirt-qemu .*{uuid}.*-sandbox on", owners, re.MULTILINE)

    mark(libvirtd, "past")
    with rig.Protect("web1", store) as protect:
        past = protect.wait_for_points()
        mark(libvirtd, "present")
        undo = rig.consnap("rewind", "--domain", uuid, "--store", store, past).stdout.split()[-1]
        assert (marked(libvirtd), libvirtd.virsh("domstate", "web1")) == ("past", "running")
        protect.wait_for_points()
        protect.stop()
    rig.consnap("rewind", "--domain", "web1", "--store", store, undo)
    assert marked(libvirtd) == "present"

    assert "there is no domain 'web2'" in rig.refusal(
        "protect", "--domain", "web2", "--store", store
    )
    libvirtd.virsh("destroy", "web1")
    assert "is not running" in rig.refusal("protect", "--domain", "web1", "--store", store)


def test_virsh_works_during_protection(libvirtd, folder, store):
    virsh = libvirtd.virsh
    with rig.Protect("web1", store) as protect:

        def disks_of_a_new_point():
            point = rig.record(store, protect.wait_for_points(5))
            with rig.open_store(store).reading() as history:
                shape = history.shape(point)
            names = [disk.name for disk in shape.of_kind("disk")]
            assert re.findall('alias name="(virtio-disk.)"', shape.domain_xml) == names
            return names

        assert disks_of_a_new_point() == ["virtio-disk0"]
        virsh("suspend", "web1")
        protect.wait_for_points()
        assert virsh("domstate", "web1") == "paused"
        assert (
            json.loads(virsh("qemu-monitor-command", "web1", "query-status"))["return"]["status"]
            == "paused"
        )
        virsh("resume", "web1")

        extra = Disk.create(folder, "extra")
        virsh("attach-disk", "web1", extra.path, "vdb", "--subdriver", "raw")
        assert disks_of_a_new_point() == ["virtio-disk0", "virtio-disk1"]
        virsh("detach-disk", "web1", "vdb")
        protect.wait_for(lambda: "vdb" not in virsh("domblklist", "web1"), "the disk to go")
        assert disks_of_a_new_point() == ["virtio-disk0"]

        mark(libvirtd, "saved")
        virsh("managedsave", "web1")
        protect.wait_for(lambda: "waiting for it to come back" in protect.output(), "the news")
        virsh("start", "web1")
        protect.wait_for_points()
        assert marked(libvirtd) == "saved"

        copy = folder / "shared/copy.qcow2"
        virsh("blockcopy", "web1", "vda", copy, "--transient-job", "--wait", "--pivot")
        assert str(copy) in virsh("domblklist", "web1")
        mark(libvirtd, "copied")
        protect.wait_for_points(5)
        protect.stop()

    virsh("destroy", "web1")
    rig.consnap("restore", "--domain", "web1", "--store", store, "latest")
    assert marked(libvirtd) == "copied"


def test_a_domain_that_is_off_or_gone_is_restored_and_a_new_one_is_made(libvirtd, folder, store):
    virsh = libvirtd.virsh

    def restore(name):
        return ["restore", "--domain", name, "--store", store, "latest"]

    def generation(name):
        reply = virsh("qemu-monitor-command", name, "query-vm-generation-id")
        return json.loads(reply)["return"]["guid"]

    mark(libvirtd, "past")
    rig.consnap("protect", "--domain", "web1", "--store", store, "--count", 2)
    mark(libvirtd, "present")
    uuid, generations = virsh("domuuid", "web1"), {generation("web1")}

    assert "is running; use `consnap rewind`" in rig.refusal(*restore("web1"))
    assert "cannot name a domain" in rig.refusal(*restore("../web"))
    virsh("managedsave", "web1")
    assert "has a managed save" in rig.refusal(*restore("web1"))
    virsh("managedsave-remove", "web1")

    old_image = folder / "root.qcow2"
    digest = hashlib.sha256(old_image.read_bytes()).digest()
    assert f"left as it was: {old_image}" in rig.consnap(*restore("web1")).stdout
    assert marked(libvirtd) == "past"
    generations.add(generation("web1"))
    assert hashlib.sha256(old_image.read_bytes()).digest() == digest
    assert str(old_image) not in virsh("dumpxml", "--inactive", "web1")

    virsh("destroy", "web1")
    virsh("undefine", "web1")
    rig.consnap(*restore("web1"))
    assert (marked(libvirtd), virsh("domuuid", "web1")) == ("past", uuid)
    generations.add(generation("web1"))

    twin = "a&b <twin>"
    rig.consnap(*restore(twin), "--disk-dir", folder / "twin")
    mark(libvirtd, "original")
    assert marked(libvirtd, f"{twin}-") == "past"
    assert virsh("domuuid", twin) != uuid
    assert len(generations | {generation(twin)}) == 4
    assert "is not the one whose history" in rig.refusal(*restore(twin))
    assert not list(folder.rglob("*.save"))
