"""What a domain has beside RAM and one disk: kept by a restore, and apart from a clone's."""

import json
import re
import shutil
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.functional import rig
from tests.functional.test_bisect import bisect, ends, in_the_clone
from tests.functional.test_machines import OVMF, VARIABLES, VENDOR
from tests.guest.libvirtd import Libvirtd
from tests.guest.vm import MIB, Disk, wait_for

UEFI = f"""
    <loader readonly='yes' type='pflash'>{OVMF}/OVMF_CODE_4M.fd</loader>
    <nvram template='{OVMF}/OVMF_VARS_4M.fd'/>
"""
TPM = "<tpm model='tpm-tis'><backend type='emulator' version='2.0'/></tpm>"
# TPM2_NV_DefineSpace and TPM2_NV_ReadPublic, each for an index that ends in a given byte
TPM_DEFINE = "80020000002d0000012a4000000100000009400000090000000000" + (
    "0000000e015000{:02x}000b0002000200000008"
)
TPM_LOOK_UP = "80010000000e00000169015000{:02x}"


@pytest.fixture(scope="module")
def daemon():
    """A new one takes many seconds to probe its QEMUs."""
    with (
        tempfile.TemporaryDirectory(prefix="consnap-", dir="/var/tmp") as place,
        Libvirtd(Path(place)) as started,
    ):
        yield started


@pytest.fixture
def libvirtd(daemon, folder, monkeypatch):
    folder.chmod(0o755)
    monkeypatch.setenv("LIBVIRT_DEFAULT_URI", daemon.uri)
    yield daemon
    for name in daemon.virsh("list", "--name").split():
        daemon.virsh("destroy", name)
    for name in daemon.virsh("list", "--all", "--name").split():
        daemon.virsh("undefine", name, "--nvram")


def take_point(store, name="web1"):
    rig.consnap("protect", "--domain", name, "--store", store, "--count", 1)
    return rig.newest_id(store)


def restore(store, name, point="latest"):
    return ["restore", "--domain", name, "--store", store, point]


def definition(libvirtd, name, *options):
    return ElementTree.fromstring(libvirtd.virsh("dumpxml", name, *options))


def qmp(libvirtd, command):
    return json.loads(libvirtd.virsh("qemu-monitor-command", "web1", command))["return"]


def tpm_accepts(guest, command):
    escaped = "".join(f"\\{byte:03o}" for byte in bytes.fromhex(command))
    # The device takes a command in one write.
    send = f"printf '{escaped}' >/tmp/c && exec 4<>/dev/tpm0 && dd if=/tmp/c 2>/dev/null >&4"
    return guest.run(f"{send} && dd count=1 2>/dev/null <&4 | xxd -p")[12:20] == "00000000"


def remember(libvirtd, letter, prefix=""):
    """In a UEFI variable and in the TPM"""
    with libvirtd.guest(prefix) as guest:
        guest.run(f"modprobe efivarfs; mount -t efivarfs none {VARIABLES}; true")
        guest.run(rf"printf '\7\0\0\0{letter}' | dd of={VARIABLES}/{letter}-{VENDOR}")
        assert tpm_accepts(guest, TPM_DEFINE.format(ord(letter)))


def remembered(libvirtd, prefix=""):
    with libvirtd.guest(prefix) as guest:
        guest.run(f"modprobe efivarfs; mount -t efivarfs none {VARIABLES}; true")
        in_flash = guest.run(f"for f in {VARIABLES}/*-{VENDOR}; do tail -c +5 $f; done")
        in_tpm = (each for each in "abc" if tpm_accepts(guest, TPM_LOOK_UP.format(ord(each))))
        assert "".join(in_tpm) == in_flash
        return in_flash


@pytest.mark.timeout(600)
def test_the_former_uefi_variables_and_tpm_state_can_be_had_back(libvirtd, folder, store):
    virsh = libvirtd.virsh
    libvirtd.start("web1", Disk.create(folder, "root"), memory=256, firmware=UEFI, devices=TPM)
    remember(libvirtd, "a")
    take_point(store)
    remember(libvirtd, "b")
    virsh("destroy", "web1")
    state = libvirtd.folder / "var/lib/libvirt"
    tpm = state / "swtpm" / virsh("domuuid", "web1") / "tpm2"

    def as_it_is():
        files = [*state.glob("qemu/nvram/*"), *state.glob("swtpm/*/*/tpm2-*"), folder / "root.raw"]
        return (
            virsh("list", "--all"),
            virsh("pool-list", "--all"),
            {path: path.read_bytes() for path in files},
            sorted([*folder.iterdir(), *state.glob("swtpm/*/*")]),
        )

    def fail(cause):
        before = as_it_is()
        assert cause in rig.refusal(*restore(store, "web1"))
        assert as_it_is() == before

    # After the load: libvirt cannot write a definition if a folder is in the way of its draft.
    former, obstacle = virsh("dumpxml", "web1"), libvirtd.folder / "etc/libvirt/qemu/web1.xml.new"
    obstacle.mkdir()
    fail("could not start point 1: Failed to create file")
    obstacle.rmdir()
    assert virsh("dumpxml", "web1") == former

    # During the load, of a domain that is gone: libvirt then deletes the TPM's state.
    (folder / "former.xml").write_text(former)
    virsh("undefine", "web1", "--keep-nvram", "--keep-tpm")
    with rig.open_store(store).reading() as history:
        shape, entries = history.shape(history.point(1)), history.state(history.point(1))
    ram = entries[next(span for block, span in shape.spans.items() if block.name == "pc.ram")]
    rig.flip_a_bit(store, page := ram[ram["length"] > 0][0])
    fail("point 1 cannot be restored")
    rig.flip_a_bit(store, page)
    virsh("define", folder / "former.xml")

    output = rig.consnap(*restore(store, "web1")).stdout
    assert remembered(libvirtd) == "a"
    assert "left as it was: /var/lib/libvirt/qemu/nvram/web1_VARS.fd" in output

    rig.consnap(*restore(store, "twin"))
    remember(libvirtd, "c", "twin-")
    assert (remembered(libvirtd), remembered(libvirtd, "twin-")) == ("a", "ac")
    assert len({definition(libvirtd, name).findtext("os/nvram") for name in ("web1", "twin")}) == 2

    # As the manual has it
    virsh("destroy", "twin")
    virsh("destroy", "web1")
    virsh("define", re.search("definition is kept in (.*)", output)[1])
    place, kept = re.search("TPM state, of /(.*), is kept in (.*)", output).groups()
    assert libvirtd.folder / place == tpm
    shutil.rmtree(tpm)
    shutil.copytree(kept, tpm)
    virsh("start", "web1", "--paused")
    with libvirtd.guest() as guest:
        virsh("resume", "web1")
        guest.wait_for_boot()
    assert remembered(libvirtd) == "ab"


@pytest.mark.timeout(600)
def test_uefi_a_tpm_a_cd_and_a_vast_disk_in_an_instant_restore_and_a_search(
    libvirtd, folder, store
):
    (folder / "cd.iso").write_bytes(b"medium".ljust(MIB + 2048, b"."))
    devices = f"""{TPM}
        <disk type='file' device='cdrom'>
          <source file='{folder}/cd.iso'/><target dev='hda' bus='ide'/>
        </disk>"""
    root = Disk.create(folder, "root", "2T", "qcow2")
    libvirtd.start("web1", root, memory=256, firmware=UEFI, devices=devices)
    far = "dd bs=1M count=1 2>/dev/null"
    with libvirtd.guest() as guest:
        guest.run(f"echo far | {far} of=/dev/vda seek=2000000 conv=fsync")
    remember(libvirtd, "a")
    good = take_point(store)
    remember(libvirtd, "b")
    take_point(store)
    libvirtd.virsh("destroy", "web1")

    rig.consnap(*restore(store, "web1", good), "--instant")
    assert remembered(libvirtd) == "a"
    with libvirtd.guest() as guest:
        assert guest.run(f"{far} if=/dev/vda skip=2000000 iflag=direct | tr -d '\\0'") == "far"
    (image,) = folder.glob("web1-point*.qcow2")
    assert image.stat().st_size < 4 * MIB

    def state():
        return sorted(libvirtd.folder.glob("var/lib/libvirt/*/*")), libvirtd.virsh("list", "--all")

    before, command = state(), in_the_clone(f"ls {VARIABLES} | grep -c ^b-{VENDOR}; true")
    assert ends(rig.consnap(*bisect(store, folder, 1, 2, "--", *command)).stdout) == (1, 2)
    assert state() == before and remembered(libvirtd) == "a"


def test_images_go_beside_their_disks_and_a_clone_runs_beside_its_original(libvirtd, folder, store):
    virsh, shared = libvirtd.virsh, libvirtd.folder / "shared"
    for name in ("isos", "system", "data", "pool"):
        (folder / name).mkdir()
    for name in ("first", "second"):
        (folder / f"isos/{name}.iso").write_bytes(name.encode().ljust(MIB + 2048, b"."))
    virsh("pool-create-as", "volumes", "dir", "--target", folder / "pool")
    virsh("vol-create-as", "volumes", "logs", "8M", "--format", "qcow2")
    libvirtd.start(
        "web1",
        more="<maxMemory slots='1' unit='GiB'>1</maxMemory>"
        "<cpu><numa><cell cpus='0' memory='192' unit='MiB'/></numa></cpu>",
        devices=f"""
        <disk type='file' device='cdrom'>
          <source file='{folder}/isos/first.iso'/><target dev='hda' bus='ide'/>
        </disk>
        <disk type='file'>
          <source file='{Disk.create(folder / "system", "root").path}'/><target dev='vda'/>
        </disk>
        <disk type='file'>
          <source file='{Disk.create(folder / "data", "data").path}'/><target dev='vdb'/>
        </disk>
        <disk type='volume'>
          <driver type='qcow2'/><source pool='volumes' volume='logs'/><target dev='vdc'/>
        </disk>
        <graphics type='vnc' port='5950' websocket='5951' listen='127.0.0.1'/>
        <graphics type='spice' port='5952' listen='127.0.0.1'/>
        <video><model type='vga' vram='1024'/></video>
        <serial type='tcp'>
          <source mode='bind' host='127.0.0.1' service='5953'/><log file='{shared}/tcp.log'/>
        </serial>
        <interface type='ethernet'><target dev='tap-web1'/><model type='virtio'/></interface>
        <memory model='nvdimm' access='shared'>
          <source><path>{Disk.create(folder / "data", "nvdimm", "2M").path}</path></source>
          <target><size unit='MiB'>2</size><node>0</node></target>
        </memory>
        """,
    )
    words = "for d in a b c; do head -c 3 /dev/vd$d; done"
    with libvirtd.guest() as guest:
        guest.run("for d in a b c; do echo -n vd$d | dd of=/dev/vd$d conv=fsync; done")
    take_point(store)
    originals = rig.tree(folder / "isos")

    def sources(name, *options):
        disks = definition(libvirtd, name, *options).iterfind("devices/disk")
        return {d.find("target").get("dev"): Path(d.find("source").get("file")) for d in disks}

    output = rig.consnap(*restore(store, "twin")).stdout
    with libvirtd.guest("twin-") as guest:
        assert guest.run(f"echo 3 >/proc/sys/vm/drop_caches; {words}") == "vdavdbvdc"
    with libvirtd.guest() as guest:
        assert guest.run(words) == "vdavdbvdc"
    twin = virsh("dumpxml", "twin")
    assert not re.search(r"'595[0-3]'|tap-web1|nvdimm\.raw|/tcp\.log", twin)
    port = re.search(r"port (\d+) in place of 5953", output)[1]
    assert f"service='{port}'" in twin

    virsh("destroy", "twin")
    virsh("destroy", "web1")
    output = rig.consnap(*restore(store, "web1")).stdout
    assert "left as it was: volume logs of pool volumes" in output
    assert "port='5950'" in virsh("dumpxml", "web1")
    images = sources("web1")
    assert images == sources("web1", "--inactive")
    folders = {target: image.parent.name for target, image in images.items()}
    assert folders == {"hda": "system", "vda": "system", "vdb": "data", "vdc": "pool"}
    assert images["vdc"].name in virsh("vol-list", "volumes")
    assert images["hda"].read_bytes() == (folder / "isos/first.iso").read_bytes()
    assert rig.tree(folder / "isos") == originals

    virsh("change-media", "web1", "hda", folder / "isos/second.iso", "--live", "--config")
    assert sources("web1")["hda"].name == "second.iso"


def test_libvirt_agrees_with_the_guest_after_a_rewind(libvirtd, folder, store):
    virsh, mac = libvirtd.virsh, "52:54:00:00:00:01"
    nic = f"<interface type='ethernet'><mac address='{mac}'/><model type='virtio'/></interface>"
    libvirtd.start("web1", Disk.create(folder, "root"), devices=nic)

    def believed():
        root = definition(libvirtd, "web1")
        is_open = root.find("devices/disk/target[@tray='open']") is not None
        return int(root.findtext("currentMemory")) // 1024, is_open

    def in_truth():
        is_open = any(drive.get("tray_open") for drive in qmp(libvirtd, "query-block"))
        return qmp(libvirtd, "query-balloon")["actual"] / MIB, is_open

    def carrier():
        with libvirtd.guest() as guest:
            return guest.run("ip link set eth0 up && cat /sys/class/net/eth0/carrier")

    def memory_of(point):
        with rig.open_store(store).reading() as history:
            text = history.shape(history.point(point)).domain_xml
        return int(ElementTree.fromstring(text).findtext("currentMemory")) // 1024

    def rewind(point):
        return rig.consnap("rewind", "--domain", "web1", "--store", store, point).stdout.split()[-1]

    with rig.Protect("web1", store) as protect:
        assert carrier() == "1"
        past = protect.wait_for_points()
        virsh("setmem", "web1", "160M", "--live")
        virsh("domif-setlink", "web1", mac, "down")
        eject = {"execute": "blockdev-open-tray", "arguments": {"id": "ide0-1-0"}}
        qmp(libvirtd, json.dumps(eject))
        wait_for(lambda: believed() == (160, True), "the balloon")

        undo = rewind(past)
        assert believed() == in_truth() == (192, False)
        # A cable is no part of the guest.
        assert virsh("domif-getlink", "web1", mac).endswith("down")
        wait_for(lambda: carrier() == "0", "the guest to see that its link is down")
        assert memory_of(protect.wait_for_points()) == 192
        protect.stop()

    virsh("domif-setlink", "web1", mac, "up")
    rewind(undo)
    assert believed() == in_truth() == (160, True)
    wait_for(lambda: carrier() == "1", "the guest to see that its link is up")

    # That point's definition may be a few seconds older than the point.
    virsh("destroy", "web1")
    rig.consnap(*restore(store, "web1", undo))
    assert believed() == in_truth() == (160, True)
    assert virsh("domif-getlink", "web1", mac).endswith("up") == (carrier() == "1")
