"""A full Debian guest (systemd, ext4, PostgreSQL), and pgbench's TPC-B on it."""

import functools
import subprocess
from pathlib import Path

from tests.guest.vm import KERNEL_ARGUMENTS, PATIENCE, ROOT, Disk, Vm, qemu_img

ARGUMENTS = f"{KERNEL_ARGUMENTS} root=/dev/vda"
MEMORY_MIB = 512
BOOT_PATIENCE = 5 * PATIENCE
# Each transaction adds one amount to a row of each of these tables.
_SUMS = {"accounts": "abalance", "tellers": "tbalance", "branches": "bbalance", "history": "delta"}


@functools.cache
def files():
    script = ROOT / "tests/guest/build-debian.sh"
    return Path(subprocess.check_output([script], text=True).strip())


def root_disk(folder, base=None):
    """A qcow2 disk on a raw base, as Nova would make it."""
    disk = Disk("root", Path(folder, "root.qcow2"), "qcow2", "cache=none,discard=unmap")
    base = base or files() / "root.raw"
    qemu_img("create", "-q", "-f", "qcow2", "-F", "raw", "-b", base, disk.path)
    return disk


def machine(folder):
    """Return the guest's Vm, not yet started."""
    folder.mkdir()
    # They come after the small guest's, and QEMU takes the last.
    boot = ["-kernel", f"{files()}/vmlinuz", "-initrd", f"{files()}/initramfs"]
    boot += ["-append", ARGUMENTS]
    return Vm(folder, memory=f"{MEMORY_MIB}M", disks=[root_disk(folder)], extra=boot)


def sql(guest, *statements):
    """Return the fields of the last statement's one row."""
    options = " ".join(f'--command "{statement}"' for statement in statements)
    return guest.run(f"psql -qAtX --pset pager=off -v ON_ERROR_STOP=1 {options}").split("|")


def wait_for_transactions(guest, count=20):
    """Wait for that many more, and return the total. Asking from outside would crowd them out."""
    total = "(SELECT count(*) FROM pgbench_history)"
    loop = f"WHILE {total} < wanted LOOP PERFORM pg_sleep(0.2); END LOOP"
    wait = f"DO 'DECLARE wanted bigint := {total} + {count}; BEGIN {loop}; END'"
    return int(sql(guest, wait, f"SELECT {total}")[0])


def start_pgbench(guest):
    """Return its process id. It ends at any error."""
    pid = guest.run("pgbench --no-vacuum --client=2 --time=86400 &>/run/pgbench & echo $!")
    wait_for_transactions(guest, 1)
    backends = "SELECT string_agg(pid::text, ' ') FROM pg_stat_activity"
    (pids,) = sql(guest, f"{backends} WHERE application_name = 'pgbench'")
    # Or each command in the guest would take three times as long.
    guest.run(f"renice 15 {pid} {pids}")
    return int(pid)


def assert_balanced(guest):
    """TPC-B's four sums must be equal. Return the number of transactions.

    One statement sees one instant, while pgbench runs.
    """
    sums = ", ".join(f"(SELECT sum({field}) FROM pgbench_{name})" for name, field in _SUMS.items())
    *found, count = map(int, sql(guest, f"SELECT {sums}, count(*) FROM pgbench_history"))
    assert found == found[:1] * len(_SUMS), dict(zip(_SUMS, found, strict=True))
    return count


def assert_clean(image):
    """Have e2fsck read the file system in a qcow2 image, and change nothing."""
    raw = Path(image).with_suffix(".checked")
    qemu_img("convert", "-f", "qcow2", "-O", "raw", image, raw)
    result = subprocess.run(["/sbin/e2fsck", "-fn", raw], capture_output=True, text=True)
    raw.unlink()
    # It ends with 0 after some findings, but asks of each whether to mend it.
    assert result.returncode == 0 and "? no" not in result.stdout, result.stdout + result.stderr
