"""Encrypted stores, with real guests."""

import json
import signal
from pathlib import Path

import pytest

from consnap_agent.keys import key_file
from tests.functional import markers, rig, test_libvirt
from tests.functional.test_libvirt import libvirtd
from tests.functional.test_refusals import encrypted_image
from tests.functional.test_rewind import die_at, mark, marked, protect_once, rewind
from tests.guest.vm import PATIENCE, Disk

__all__ = ["libvirtd"]


def test_nothing_of_a_guest_shows_in_its_store_or_its_copy(libvirtd, folder, store, key):
    with libvirtd.guest() as guest:
        pieces = markers.plant(guest)
    pieces += [b"<domain type=", b"virtio-disk0", b"virtio-blk"]
    clear = ["--store", folder / "clear", "--key-file="]
    rig.consnap("protect", "--domain", "web1", *clear, "--count", 1)
    assert markers.found(pieces, markers.files_below(folder / "clear")) >= set(pieces[:-1])

    test_libvirt.mark(libvirtd, "past")
    rig.consnap("protect", "--domain", "web1", "--store", store, "--count", 2)
    rig.consnap("pin", "--store", store, past := rig.newest_id(store))
    with rig.Protect("web1", store, "--retain", "all:1s,1s:1h") as protect:
        protect.wait_for_points()
        test_libvirt.mark(libvirtd, "present")
        rig.consnap("rewind", "--instant", "--domain", "web1", "--store", store, past)
        assert test_libvirt.marked(libvirtd) == "past"
        protect.wait_for_points(20)
        protect.stop()
    rig.consnap("reclaim", "--store", store, "--retain", "1s:1h")
    rig.consnap("copy", "--store", store, "--to", folder / "copy")

    secrets = [key_file.read(key).secret, rig.open_store(store).cipher.secret]
    pieces += [*secrets, *(secret.hex().encode() for secret in secrets)]
    written = [*markers.files_below(store, folder / "copy"), protect.output().encode()]
    assert not markers.found(pieces, written)

    libvirtd.virsh("destroy", "web1")
    rig.consnap("restore", "--domain", "web1", "--store", folder / "copy", "latest")
    assert test_libvirt.marked(libvirtd) == "past"


@pytest.mark.parametrize("data_path", ["native", "python"], indirect=True)
def test_points_are_exact(hard_working_vm, store, key, data_path):
    with rig.Session(hard_working_vm, store) as session:
        session.point(3)
        session.assert_exact()
    assert rig.open_store(store).is_encrypted()


def test_no_key_reaches_qemu(busy_vm, store, key):
    point, _ = protect_once(busy_vm, store)
    rewind(busy_vm, store, point)
    secrets = [key_file.read(key).secret, rig.open_store(store).cipher.secret]
    process = Path(f"/proc/{busy_vm.process.pid}")

    def memory():
        with open(process / "mem", "rb", buffering=0) as file:
            for line in (process / "maps").read_text().splitlines():
                start, end = (int(each, 16) for each in line.split()[0].split("-"))
                if line.split()[1].startswith("rw"):
                    file.seek(start)
                    yield file.read(end - start)

    control = str(busy_vm.qmp_path).encode()
    wanted = [control, *secrets, *(secret.hex().encode() for secret in secrets)]
    assert markers.found(wanted, memory()) == {control}


@pytest.mark.parametrize("format", ["luks", "qcow2"])
def test_an_encrypted_disk_is_protected_and_stays_encrypted(
    new_vm, folder, store, key, format, each_qemu
):
    vault = encrypted_image(folder, format)
    disks = [Disk.create(folder, "plain"), vault]
    vm = new_vm(disks=disks, extra=["-object", "secret,id=key,data=x"]).boot()
    digest = "dd if=/dev/vdb bs=1M iflag=direct 2>/dev/null | md5sum"
    pieces, before = markers.plant(vm, "vdb"), vm.run(digest)
    protect = ["protect", "--qmp", vm.qmp_path, "--count", 1]
    assert "patched QEMU" in rig.refusal(*protect, "--store", store, "--engine", "stock")
    point, _ = protect_once(vm, store)

    for way in ([], ["--instant"]):
        vm.run("workload noise 7 | dd of=/dev/vdb bs=1M conv=fsync")
        rig.consnap("rewind", *way, "--qmp", vm.qmp_path, "--store", store, point)
        assert vm.run(digest) == before
    assert not markers.found(pieces, [*markers.files_below(store), vault.path.read_bytes()])


def test_a_wrong_or_missing_key_gets_one_line_and_changes_nothing(busy_vm, folder, store, key):
    protect_once(busy_vm, store)
    rig.consnap("key", "create", folder / "other")
    (folder / "junk").write_text("open sesame\n")
    before = rig.tree(store)
    for command in (
        ["protect", "--qmp", busy_vm.qmp_path],
        ["rewind", "--qmp", busy_vm.qmp_path, "latest"],
        ["reclaim", "--retain", "1s:1s"],
        ["export", "latest", folder / "out"],
        ["copy", "--to", folder / "out"],
        ["verify"],
    ):
        for name, words in (("", "is encrypted"), (folder / "other", "holds key")):
            assert words in rig.refusal(*command, "--store", store, f"--key-file={name}")
    for name, words in (("junk", "is no key file"), ("none", "cannot read the key file")):
        assert words in rig.refusal("points", "--store", store, "--key-file", folder / name)
    assert rig.tree(store) == before and not (folder / "out").exists()
    assert busy_vm.status() == "running"


def test_a_key_is_rotated_beside_a_protection_and_nothing_is_rewritten(
    busy_vm, folder, store, key, monkeypatch
):
    mark(busy_vm, "past")
    past, _ = protect_once(busy_vm, store)
    segment = min((store / "segments").iterdir())
    before = segment.read_bytes()
    rig.consnap("key", "create", new := folder / "new")
    with rig.Protect(busy_vm, store) as protect:
        protect.wait_for_points()
        rig.consnap("key", "rotate", "--store", store, "--new-key-file", new)
        assert "holds key" in rig.refusal("points", "--store", store)
        monkeypatch.setenv(key_file.VARIABLE, str(new))
        mark(busy_vm, "present")
        protect.wait_for_points()
        rewind(busy_vm, store, past)
        protect.stop()
    assert marked(busy_vm) == "past" and segment.read_bytes().startswith(before)
    rig.consnap("verify", "--store", store)


def test_a_clear_store_is_encrypted_through_kills(busy_vm, folder, store, monkeypatch):
    pieces = markers.plant(busy_vm)
    with rig.Session(busy_vm, store) as session:
        session.point(3)
        point, dump = session.witnessed_point()
        session.point(2)
    rig.consnap("pin", "--store", store, point.id, "--name", "good")
    listed = [(each["id"], each["taken_at"]) for each in rig.points(store)]
    rig.consnap("key", "create", folder / "key")
    encrypt = ["key", "encrypt", "--store", store, "--key-file", folder / "key"]

    for step in ("half-encrypted", "encrypted", "switching"):
        assert len(rig.points(store)) == len(listed)
        assert die_at(step, *encrypt).wait(PATIENCE) == -signal.SIGKILL
    assert "key encrypt" in rig.refusal("points", "--store", store)
    rig.consnap(*encrypt)

    monkeypatch.setenv(key_file.VARIABLE, str(folder / "key"))
    assert [(each["id"], each["taken_at"]) for each in rig.points(store)] == listed
    assert rig.differences(store, point.id, dump) == {}
    assert not markers.found(pieces, markers.files_below(store))
    protect_once(busy_vm, store)
    rewind(busy_vm, store, "good")
    busy_vm.check()
    assert json.loads(rig.consnap("status", "--store", store, "-fjson").stdout)["key"]
