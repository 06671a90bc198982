"""Disks with the file systems that guests have, made by guestfish."""

import hashlib
import os
import subprocess
from pathlib import Path

from tests.guest.vm import Disk, appliance_variables

NAMES = [
    b"with  spaces ",
    "файл 文件".encode(),
    b"not-utf8-\xff\xfe",
    b"<img src=x onerror=alert(1)>&amp;",
    b"two\nlines\x1b[31m",
    b"-rf",
    rb"unit\x2dname\xff",
]
SIZES = {"disk0": "700M", "disk1": "64M", "disk2": "200M", "disk3": "64M"}
# A copy of each of these is on each kind of file system.
FOLDERS = "/srv", "/var/lib", "/home", "/mnt/with space", "/data"

_FSTAB = r"""
# <file system> <mount point> <type> <options>
/dev/mapper/my--vg-root / ext4 defaults 0 1
UUID="11111111-2222-3333-4444-555555555555" /var/lib xfs defaults
LABEL=pool /home btrfs noatime,subvol=@home 0 0
/dev/vdc2 /mnt/with\040space ntfs-3g defaults 0 0
/dev/vdb /data ext4 defaults
/data/shared /srv/bound none bind
/dev/mapper/secret /secret ext4 defaults
UUID=00000000-0000-0000-0000-000000000000 /optional ext4 nofail
/dev/sr0 /media/cdrom udf,iso9660 user,noauto
tmpfs /tmp tmpfs defaults
server:/export /net nfs defaults
"""
# No shell command may name a disk: the appliance's kernel gives out its letters in any order.
_MAKE = r"""
run
part-init /dev/sda gpt
part-add /dev/sda p 2048 200000
part-add /dev/sda p 200704 -2048
pvcreate /dev/sda1
vgcreate my-vg /dev/sda1
lvcreate root my-vg 64
mkfs ext4 /dev/my-vg/root
mkfs xfs /dev/sda2
set-uuid /dev/sda2 11111111-2222-3333-4444-555555555555
mkfs ext4 /dev/sdb
part-init /dev/sdc mbr
part-add /dev/sdc p 2048 300000
part-add /dev/sdc p 301056 -1
mkfs btrfs /dev/sdc1 label:pool
mkfs ntfs /dev/sdc2
part-init /dev/sdd mbr
part-add /dev/sdd p 2048 70000
part-add /dev/sdd p 71680 100000
part-add /dev/sdd p 100352 -1
upload {folder}/luks /dev/sdd1
mkfs vfat /dev/sdd2
mount /dev/sdc1 /
btrfs-subvolume-create /@home
umount /
<! cat {folder}/mount
tar-in {folder}/root.tar /
{write_first}
umount-all
sync
! cd {folder} && mkdir first && cp --sparse=always disk?.raw first
<! cat {folder}/mount
{write_second}
sync
debug sh "echo replayed | dd of=/sysroot/data/journal conv=fsync"
kill-subprocess
"""
_MOUNT = """
mount /dev/my-vg/root /
mkdir-p /var/lib
mkdir-p /home
mkdir-p "/mnt/with space"
mkdir-p /data
mount /dev/sda2 /var/lib
mount-options subvol=@home /dev/sdc1 /home
mount /dev/sdc2 "/mnt/with space"
mount /dev/sdb /data
"""


def _fill(root):
    for name in ("etc", "srv/names", "srv/many", "data/shared", "srv/empty"):
        (root / name).mkdir(parents=True)
    (root / "etc/fstab").write_text(_FSTAB)
    (root / "data/shared/note").write_text("bound")
    for name in NAMES:
        (root / "srv/names" / os.fsdecode(name)).write_bytes(name)
    for number in range(1005):
        (root / f"srv/many/{number:04}").touch()
    (root / "srv/large").write_bytes(os.urandom(3_000_000) + bytes(2_000_000))
    (root / "srv/large").chmod(0o4751)
    os.utime(root / "srv/large", (10**9, 10**9))
    os.mkfifo(root / "srv/names/pipe")
    links = {"absolute": "/home/file", "up": "../../../../../../etc", "circle": "circle"}
    for name, target in links.items():
        (root / "srv/names" / name).symlink_to(target)


def make(folder):
    """Return the disks as they were twice. The second time, they were not unmounted."""
    version = subprocess.check_output(["guestfish", "--version"])
    key = hashlib.sha256(Path(__file__).read_bytes() + version).hexdigest()[:16]
    archive = Path(os.environ.get("CONSNAP_CACHE", folder), f"file-systems-{key}.tar")
    if archive.exists():
        subprocess.run(["tar", "-C", folder, "-xpf", archive], check=True)
    else:
        _build(folder)
        names = ["root", "first", *(f"{name}.raw" for name in SIZES)]
        unfinished = archive.with_suffix(f".{os.getpid()}")
        subprocess.run(["tar", "-C", folder, "--sparse", "-cf", unfinished, *names], check=True)
        unfinished.rename(archive)
    return [
        [Disk(name, place / f"{name}.raw") for name in SIZES]
        for place in (folder / "first", folder)
    ]


def _build(folder):
    disks = [Disk.create(folder, name, size) for name, size in SIZES.items()]
    _fill(folder / "root")
    subprocess.run(["tar", "-C", folder / "root", "-cf", folder / "root.tar", "."], check=True)
    (folder / "luks").write_bytes(bytes(4 * 2**20))
    subprocess.run(
        ["/sbin/cryptsetup", "-qi1", "--type=luks1", "luksFormat", folder / "luks", "-"],
        input=b"secret",
        check=True,
    )
    (folder / "mount").write_text(_MOUNT)
    writes = {
        f"write_{word}": "\n".join(f'write "{top}/file" "{word} {top}"' for top in FOLDERS)
        for word in ("first", "second")
    }
    subprocess.run(
        ["guestfish", "--no-sync", "--format=raw", *(f"--add={disk.path}" for disk in disks)],
        input=_MAKE.format(folder=folder, **writes),
        text=True,
        check=True,
        env=os.environ | appliance_variables(),
    )
