"""PostgreSQL on a full Debian guest loses a table under load, and gets it back."""

import re
import shutil
import subprocess

import pytest

from tests.functional import rig
from tests.functional.test_bisect import assert_nothing_is_left, bisect, ends, in_the_clone
from tests.guest import debian
from tests.guest.libvirtd import Libvirtd
from tests.guest.vm import ACCEL, CONSNAP, qemu_img

_DOMAIN = """
<domain type='{type}'>
  <name>db</name>
  <memory unit='MiB'>{memory}</memory>
  <os>
    <type arch='x86_64' machine='pc'>hvm</type>
    <kernel>{folder}/debian/vmlinuz</kernel>
    <initrd>{folder}/debian/initramfs</initrd>
    <cmdline>{arguments}</cmdline>
  </os>
  <features><acpi/></features>
  <devices>
    <emulator>{folder}/qemu-system-x86_64</emulator>
    <disk type='file' device='disk'>
      <driver name='qemu' type='qcow2' cache='none' discard='unmap'/>
      <source file='{disk.path}'/>
      <target dev='vda' bus='virtio'/>
    </disk>
    <serial type='file'><source path='{folder}/shared/console.log'/></serial>
    <serial type='unix'><source mode='bind' path='{folder}/shared/shell'/></serial>
  </devices>
</domain>
"""


@pytest.fixture
def libvirtd(folder, monkeypatch):
    """With the domain `db` running. Its files are copied to where libvirt's QEMU can read them."""
    shutil.copytree(debian.files(), folder / "debian", ignore=shutil.ignore_patterns("root.raw"))
    qemu_img("convert", "-f", "raw", debian.files() / "root.raw", folder / "debian/root.raw")
    definition = _DOMAIN.format(
        type="kvm" if ACCEL == "kvm" else "qemu",
        memory=debian.MEMORY_MIB,
        folder=folder,
        arguments=debian.ARGUMENTS,
        disk=debian.root_disk(folder, folder / "debian/root.raw"),
    )
    (folder / "db.xml").write_text(definition)
    with Libvirtd(folder) as daemon:
        monkeypatch.setenv("LIBVIRT_DEFAULT_URI", daemon.uri)
        daemon.virsh("define", folder / "db.xml")
        daemon.virsh("start", "db", "--paused")
        with daemon.guest() as guest:
            daemon.virsh("resume", "db")
            guest.wait_for_boot(debian.BOOT_PATIENCE)
        yield daemon


def lose_the_accounts(guest):
    """The checkpoint takes their files off the disk, too."""
    debian.sql(guest, "DROP TABLE pgbench_accounts", "CHECKPOINT")
    with pytest.raises(AssertionError, match='"pgbench_accounts" does not exist'):
        debian.assert_balanced(guest)


def assert_at_work(guest, pgbench, committed):
    """The same pgbench goes on, from the midst of its transactions."""
    # The sums then come from the disk, but for the pages in PostgreSQL's own buffers.
    guest.run("sync && echo 1 >/proc/sys/vm/drop_caches")
    assert debian.assert_balanced(guest) >= committed
    debian.wait_for_transactions(guest)
    assert guest.run(f"cat /proc/{pgbench}/comm") == "pgbench"


def switch_off_and_check(libvirtd, guest):
    assert not re.search("BUG:|Oops|segfault|I/O error|EXT4-fs error", guest.run("dmesg"))
    # That leaves the file system as an unmount would.
    guest.run("fsfreeze --freeze /")
    (image,) = re.findall(r"vda +(/.*)", libvirtd.virsh("domblklist", "db"))
    libvirtd.virsh("destroy", "db")
    debian.assert_clean(image)


# The first run builds the guest.
@pytest.mark.timeout(1500)
def test_a_dropped_table_comes_back_by_a_rewind_and_by_a_cold_restore(libvirtd, store):
    with libvirtd.guest() as guest, rig.Protect("db", store, "--interval", "100ms") as protect:
        pgbench = debian.start_pgbench(guest)

        def point_under_load():
            """Return a number of transactions, and a point that has at least those."""
            protect.wait_for_points(5)
            return debian.wait_for_transactions(guest, 100), protect.wait_for_points(2)

        committed, good = point_under_load()
        lose_the_accounts(guest)
        protect.wait_for_points()
        rig.consnap("rewind", "--domain", "db", "--store", store, good)
        assert_at_work(guest, pgbench, committed)

        # This point is on the rewind's branch.
        committed, good = point_under_load()
        lose_the_accounts(guest)
        protect.wait_for_points()
        protect.stop()
        switch_off_and_check(libvirtd, guest)

    rig.consnap("restore", "--domain", "db", "--store", store, good)
    with libvirtd.guest() as guest:
        assert_at_work(guest, pgbench, committed)
        # Once more, with nothing in PostgreSQL's buffers either
        guest.run(f"kill {pgbench} && systemctl restart 'postgresql@*'")
        guest.run("sync && echo 1 >/proc/sys/vm/drop_caches")
        assert debian.assert_balanced(guest) > committed
        switch_off_and_check(libvirtd, guest)


@pytest.mark.timeout(1500)
def test_a_search_finds_the_point_in_which_a_table_was_dropped(libvirtd, store, folder, appliances):
    with libvirtd.guest() as guest, rig.Protect("db", store, "--interval", "100ms") as protect:
        (file,) = debian.sql(guest, "SELECT pg_relation_filepath('pgbench_accounts')")
        file = f"{debian.sql(guest, 'SHOW data_directory')[0]}/{file}"
        # A clone goes on with what its guest had begun, so the order must take no time to start.
        guest.run("mkfifo /run/orders; psql -qX <>/run/orders &>/dev/null &")
        guest.run("echo '\\! touch /run/ready' >/run/orders; until ls /run/ready; do :; done")
        good = protect.wait_for_points(20)
        before = protect.wait_for_points(20)
        guest.run("echo 'DROP TABLE pgbench_accounts; CHECKPOINT;' >/run/orders")
        sent = protect.wait_for_points(1)
        guest.run(f"while [ -e {file} ]; do sleep 0.1; done; sync")
        protect.wait_for_points(20)
        protect.stop()
    libvirtd.virsh("suspend", "db")

    query = "psql -qAtXc 'SELECT FROM pgbench_accounts LIMIT 0'; echo $?"
    words = bisect(store, folder, good, "latest", "--", *in_the_clone(query))
    output = subprocess.check_output([CONSNAP, *map(str, words)], text=True)
    last_good, first_bad = ends(output)
    assert before <= last_good < sent and first_bad == last_good + 1, output
    assert_nothing_is_left(libvirtd, folder, "db")

    # The table's file is there to be had, too.
    rig.consnap("files", "get", "--store", store, last_good, file, "--output", folder / "out")
    assert next((folder / "out").iterdir()).stat().st_size > 10**7
    assert "have no" in rig.refusal("files", "list", "--store", store, last_good, f"{file}.none")

    libvirtd.virsh("resume", "db")
    rig.consnap("rewind", "--instant", "--domain", "db", "--store", store, last_good)
    with libvirtd.guest() as guest:
        assert debian.sql(guest, "SELECT count(*) FROM pgbench_accounts") == ["200000"]
        switch_off_and_check(libvirtd, guest)
