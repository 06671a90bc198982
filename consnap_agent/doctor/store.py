"""Is a folder fit for stores? The trial's files are removed, and no store is changed."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from consnap_agent.doctor.findings import Concern
from consnap_agent.errors import StoreError, StoreInUse
from consnap_agent.store import reserve
from consnap_agent.store.file_backend import FileBackend
from consnap_agent.store.store import Store
from consnap_agent.units import format_size


def _try_files(folder: Path) -> None:
    # A store that is being created overlooks this name.
    with tempfile.TemporaryDirectory(prefix="doctor_", suffix=".lock", dir=folder) as trial:
        backend = FileBackend(trial)
        backend.replace("file", bytes(4096))
        with backend.lock("lock"):
            if not backend.is_locked("lock"):
                raise StoreError(
                    f"locks do not hold in {str(folder)!r}; mount it with locking, or choose "
                    "another file system"
                )


def check_folder(location: str) -> str:
    """The folder need not exist yet."""
    path = Path(location).absolute()
    try:
        FileBackend(location).check_writable()
        nearest = next(each for each in (path, *path.parents) if each.exists())
        usage = shutil.disk_usage(nearest)
        room = f"{format_size(usage.free)} of {format_size(usage.total)} free"
        if usage.free < min(reserve.SIZE, usage.total // 8):
            raise StoreError(f"{location!r} has only {room}; make room on its file system")
        _try_files(nearest)
    except OSError as error:
        raise StoreError(
            f"cannot write, sync and lock files in {location!r}: {error.strerror}; give this user "
            "a directory on a local file system, NFS or CephFS"
        ) from None

    kind = subprocess.run(["stat", "--file-system", "--format=%T", nearest], capture_output=True)
    if kind.stdout.strip() in (b"tmpfs", b"ramfs"):
        raise Concern(f"{location!r} is in memory, and a reboot loses it; choose one on a disk")
    if usage.free < reserve.LOW_SPACE * usage.total:
        raise Concern(f"{location!r} has only {room}; make room, or keep fewer points")
    if nearest == path and path.stat().st_uid != os.geteuid():
        raise Concern(f"{location!r} is another user's; run this and ConSnap as its owner")
    return f"{location!r} takes files and locks, and has {room}"


def check(location: str) -> str:
    """Of one VM's store."""
    with contextlib.suppress(StoreInUse):
        Store(FileBackend(location)).check_writable()
    return check_folder(location)
