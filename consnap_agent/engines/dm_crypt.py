"""Whether the host decrypts what is read from a block device."""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path

DEVICES = Path("/sys/dev/block")

# cryptsetup begins the UUID of each of its mappings with CRYPT- and its type.
_CRYPTSETUP = "CRYPT-"
_WITHOUT_CIPHER = ("CRYPT-VERITY-", "CRYPT-INTEGRITY-", "CRYPT-SUBDEV-")


def _attribute(device: Path, name: str) -> str:
    try:
        return os.fsdecode((device / name).read_bytes()).removesuffix("\n")
    except FileNotFoundError:
        return ""


def _folder_of(path: str) -> Path | None:
    """Return None for anything but a block device."""
    status = os.stat(path)
    if not stat.S_ISBLK(status.st_mode):
        return None
    return (DEVICES / f"{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}").resolve(strict=True)


def _stack(device: Path) -> Iterator[Path]:
    """The device and all that it is built on, through LVM, multipath, RAID, partitions, loops."""
    yield device
    lower = [link.resolve() for link in device.glob("slaves/*")]
    if (device / "partition").exists():
        lower.append(device.parent)
    if backing := _attribute(device, "loop/backing_file"):
        # It may be a file that has been deleted, or that only root can reach.
        with contextlib.suppress(OSError):
            lower += filter(None, [_folder_of(backing)])
    for each in lower:
        yield from _stack(each)


def mapping_under(path: str) -> str | None:
    """Return the name of the dm-crypt mapping, if any. Raises OSError if there is no telling."""
    top = _folder_of(path)
    for device in _stack(top) if top else ():
        uuid = _attribute(device, "dm/uuid")
        if uuid.startswith(_CRYPTSETUP) and not uuid.startswith(_WITHOUT_CIPHER):
            return _attribute(device, "dm/name")
    return None
