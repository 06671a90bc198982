"""Single files out of points, through the real libguestfs."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from consnap_agent import conf
from consnap_agent.errors import ConSnapError
from consnap_agent.files import slots, versions
from consnap_agent.files.viewing import View
from consnap_agent.store.lookup import PointReader
from tests.functional import file_systems, rig
from tests.functional.file_systems import FOLDERS, NAMES
from tests.functional.test_rewind import protect_once
from tests.guest.vm import Disk, Vm, appliance_variables, wait_for


@pytest.fixture(scope="module")
def made():
    """A store of two points. Its tests share their appliances."""
    with (
        tempfile.TemporaryDirectory(prefix="consnap-", dir="/var/tmp") as name,
        pytest.MonkeyPatch.context() as patch,
    ):
        folder = Path(name)
        for variable, value in (appliance_variables() | {"TMPDIR": name}).items():
            patch.setenv(variable, value)
        for disks in file_systems.make(folder):
            with Vm(folder / "vm", disks=disks) as vm:
                protect_once(vm.launch(), folder / "store")
        yield folder


def files(command, store, *arguments, **options):
    """An emulated appliance takes seconds for each point."""
    return rig.consnap("files", command, "--store", store, *arguments, timeout=600, **options)


def listed(store, point, *path):
    return {
        row["name"]: row for row in json.loads(files("list", store, point, *path, "-fjson").stdout)
    }


def content(store, point, path):
    with tempfile.TemporaryDirectory() as output:
        files("get", store, point, path, "--output", output)
        return next(Path(output).iterdir()).read_text()


def history(store, *arguments):
    rows = json.loads(files("history", store, *arguments, "-f", "json").stdout)
    return [(row["event"], row["point"], row["last_point"], row["size"]) for row in rows]


def running(appliances):
    return sorted(slot for slot in appliances.iterdir() if slots.is_taken(slot))


def qemu_of(slot):
    found = subprocess.run(["pgrep", "-f", f"qemu-system.*{slot}/"], capture_output=True)
    return int(found.stdout.split()[0]) if found.stdout else None


def test_each_kind_of_file_system_is_where_the_fstab_has_it(made):
    store, before = made / "store", rig.tree(made / "store")
    assert {top: content(store, 2, f"{top}/file") for top in FOLDERS} == {
        top: f"second {top}" for top in FOLDERS
    }
    assert content(store, 2, "/srv/bound/note") == "bound"
    assert content(store, 2, "mnt/with space/FILE") == "second /mnt/with space"
    assert listed(store, 2).keys() == {
        *("@volumes", "data", "etc", "home", "lost+found", "mnt", "secret", "srv", "var")
    }
    assert listed(store, 2, "/@volumes").keys() == {"disk3p1", "disk3p2", "disk3p3"}
    assert listed(store, 2, "/@volumes/disk3p2") == {}

    in_place = subprocess.check_output(["/sbin/debugfs", "-R", "ls", made / "disk1.raw"], text=True)
    assert "shared" in in_place and "journal" not in in_place
    assert content(store, 2, "/data/journal") == "replayed\n"

    (slot,) = running(made / "consnap-files-0")
    command_line = Path(f"/proc/{qemu_of(slot)}/cmdline").read_text()
    assert "-netdev" not in command_line and "-sandbox" in command_line
    assert rig.tree(store) == before


def test_names_stay_text_and_nothing_is_written_outside(made, folder):
    store, output = made / "store", folder / "new/output"
    rows = listed(store, 2, "/srv/names")
    assert {r"not-utf8-\xff\xfe", "файл 文件", r"two\x0alines\x1b[31m"} < rows.keys()
    assert "\x1b" not in files("list", store, 2, "/srv/names").stdout
    assert (rows["up"]["type"], rows["pipe"]["type"]) == ("link", "special")
    typed = [f"/srv/names/{name}" for name, row in rows.items() if row["type"] == "file"]
    files("get", store, 2, *typed, "/srv/names/absolute", "--output", folder / "single")
    assert {
        os.fsencode(path.name): path.read_bytes() for path in (folder / "single").iterdir()
    } == {name: name for name in NAMES} | {b"absolute": b"second /home"}
    assert "fstab" in listed(store, 2, "/srv/names/up")
    assert len(listed(store, 2, "/srv/many")) == 1005

    assert "1,015 files" in files("get", store, 2, "/srv/", "--output", output).stdout
    ignored = "--exclude=pipe", "--exclude=bound", "--exclude=file", "--no-dereference"
    subprocess.run(["diff", "-r", *ignored, made / "root/srv", output / "srv"], check=True)
    large = (output / "srv/large").stat()
    assert (large.st_mode & 0o7777, large.st_mtime) == (0o751, 10**9)
    assert large.st_blocks * 512 < 3_500_000
    assert os.listdir(output) == ["srv"]


def test_what_cannot_be_had_gets_one_line_and_changes_nothing(made, folder):
    get = "files", "get", "--store", made / "store", "--output", folder, 2
    (folder / "fstab").write_text("mine")
    before = rig.tree(folder)
    for paths, words in {
        ("/srv/large", "/etc/missing"): "have no '/etc/missing'",
        ("/etc/fstab/below",): "have no folder '/etc/fstab'",
        ("/srv/names/circle",): "go in a circle",
        ("/secret/file",): "/dev/mapper/secret, which is encrypted",
        ("/@volumes/disk3p1",): "disk3p1 is encrypted",
        ("/@volumes/disk3p3/file",): "disk3p3 has no known file system",
        ("/etc/fstab",): "exists already",
        ("/srv/file", "/home/file"): "would both become",
    }.items():
        assert words in rig.refusal(*get, *paths)
    assert rig.tree(folder) == before
    assert "is a device, a socket or a named pipe" in rig.refusal(*get, "/srv/names/pipe")
    assert "give one of: files get" in rig.refusal("files")
    assert "disk3p1 is encrypted" in files("get", *get[3:], "/@volumes").stderr


def test_one_appliance_goes_from_point_to_point_on_any_file_system(made):
    with (
        rig.open_store(made / "store").reading() as stored,
        versions.probing(stored, slots.Slots(made / "own", 1, 1)) as prober,
    ):
        qemus = set()
        for point, word in ((2, "second"), (1, "first"), (2, "second")):
            prober.look(point, b"/")
            with prober._appliance.looking() as tree:
                read = [tree.read(f"{top}/file".encode(), 0, 99).decode() for top in FOLDERS]
            assert read == [f"{word} {top}" for top in FOLDERS]
            qemus.add(qemu_of(next((made / "own").iterdir())))
        assert len(qemus) == 1
    assert not list((made / "own").iterdir())


@pytest.fixture
def with_ext4(new_vm, folder, appliances):
    disk = Disk.create(folder, "disk0")
    subprocess.run(["/sbin/mke2fs", "-qt", "ext4", disk.path], check=True)
    vm = new_vm(disks=[disk]).boot()
    vm.run("mount -t ext4 /dev/vda /mnt")
    return vm


@pytest.mark.timeout(900)
def test_a_paths_history_follows_its_branch(with_ext4, store):
    vm, ids = with_ext4, []
    with rig.Session(vm, store) as session:
        for step in ("true", "echo 1 >/mnt/a", "echo 22 >>/mnt/a", "rm /mnt/a"):
            vm.run(f"{step} && sync")
            ids.append(session.point(9).id)
    assert history(store, "/a") == [
        ("absent", 1, ids[0], None),
        ("appeared", ids[0] + 1, ids[1], 2),
        ("changed", ids[1] + 1, ids[2], 5),
        ("vanished", ids[2] + 1, ids[3], None),
    ]

    rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, ids[1])
    result = files("history", store, "/a", "--limit", 1, "--probes", 1, "-f", "value")
    assert result.stdout.split()[:2] == ["appeared", str(ids[0] + 1)]
    assert f"--until {ids[0]}" in result.stderr and "page cache" in result.stderr
    refusal = rig.refusal("files", "history", "--store", store, "/b", "--probes", 1)
    assert "no point that was looked into has '/b'" in refusal


def test_appliances_are_bounded_replaced_and_ended(with_ext4, store, folder, appliances):
    with_ext4.run("workload noise 8 >/mnt/a && sync")
    with rig.Session(with_ext4, store) as session:
        session.point(3)
    with_ext4.kill()
    (folder / "conf").write_text("[files]\nhost_appliances = 1\nappliance_idle = 1H\n")
    settings = conf.load([str(folder / "conf")])
    views = [View.of(rig.open_store(store), id, settings, appliances) for id in (1, 2, 3)]

    download = views[0].send(b"/a", as_tar=False)
    size = len(next(download))
    assert views[0].page(b"/")["files"][0]["name"] == "a"
    with pytest.raises(ConSnapError, match="the host has 1 points"):
        views[1].page(b"/")
    # A download that has stalled keeps its own point from reclamation, and no other.
    rig.consnap("reclaim", "--store", store, "--retain", "all:1ms")
    assert [point["id"] for point in rig.points(store)] == [1, 3]
    assert size + sum(map(len, download)) == 8 * 2**20

    assert views[2].page(b"/", patience=0) is None
    assert views[2].page(b"/")
    (slot,) = running(appliances)
    assert not qemu_of(views[0].job.slot)

    # An idle one holds reclamation back in no way, and finds its data again.
    rig.consnap("reclaim", "--store", store, "--retain", "all:1ms")
    assert len(b"".join(views[2].send(b"/a", as_tar=False))) == 8 * 2**20

    os.kill(qemu_of(slot), signal.SIGKILL)
    with pytest.raises(ConSnapError, match="the appliance has crashed"):
        views[2].page(b"/lost+found")
    (folder / "conf").write_text("[files]\nappliance_idle = 1s\n")
    assert "a" in files("list", store, 3, "--config-file", folder / "conf").stdout
    wait_for(lambda: not running(appliances) and not qemu_of(slot), "the idle appliance to end")


def test_damage_is_named_and_no_part_of_a_file_is_kept(with_ext4, store, folder):
    with_ext4.run("workload noise 8 >/mnt/a && echo fine >/mnt/b && sync")
    protect_once(with_ext4, store)
    with rig.open_store(store).reading() as stored:
        reader = PointReader(stored, stored.point(1))
        entries = reader.entries(reader.shape.of_kind("disk")[0])
        rig.flip_a_bit(store, entries[entries["length"] > 60_000][64])
    refusal = rig.refusal("files", "get", "--store", store, 1, "/a", "--output", folder / "out")
    assert "`consnap verify`" in refusal and not list((folder / "out").iterdir())
    assert content(store, 1, "/b") == "fine\n"


def test_a_point_or_a_host_that_cannot_gets_one_line(new_vm, folder, store, appliances):
    protect_once(new_vm(disks=[Disk.create(folder, "disk0")]).launch(), store)
    command = "files", "list", "--store", store, 1
    script = 'mount --bind /dev/null "$0" && exec "$@"'
    for hidden, words in (
        (shutil.which("nbdkit", path="/usr/bin:/usr/sbin"), "this host has no nbdkit"),
        (next(Path("/usr/lib/x86_64-linux-gnu").glob("libguestfs.so.0.*")), "no libguestfs"),
    ):
        result = subprocess.run(
            ["unshare", "--mount", "sh", "-c", script, hidden, rig.CONSNAP, *map(str, command)],
            capture_output=True,
            text=True,
        )
        assert result.returncode == 1 and words in result.stderr.splitlines()[0], result
    without_kernel = os.environ | {"SUPERMIN_KERNEL": "/none", "LIBGUESTFS_CACHEDIR": str(folder)}
    assert "`libguestfs-test-tool`" in rig.refusal(*command, env=without_kernel)
    assert "disk0 has no known file system" in rig.refusal(*command)
