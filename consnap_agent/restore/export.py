"""Exporting a point to files that an unpatched QEMU runs."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from consnap_agent.errors import ConSnapError, Damaged
from consnap_agent.machine import Region, Shape
from consnap_agent.restore import migration_stream
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Point

STATE_FILE = "state.migration"


def damaged_point(point: Point, cause: Damaged) -> Damaged:
    return Damaged(
        f"point {point.id} cannot be restored: {cause}; `consnap verify` names the points that "
        "are hit, and the others restore"
    )


def _create(path: Path) -> BinaryIO:
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))


def _sync(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def _write_raw(history: History, shape: Shape, disk: Region, state: Entries, path: Path) -> None:
    with _create(path) as file:
        for clusters, rows in history.read(shape, disk, state[shape.spans[disk]]):
            breaks = np.flatnonzero(np.diff(clusters) != 1) + 1
            for first, run in zip(clusters[np.r_[0, breaks]], np.split(rows, breaks), strict=True):
                file.seek(int(first) * disk.unit_size)
                file.write(run.data)
        file.truncate(disk.size)


def _convert(raw: Path, image: Path) -> None:
    # Created first, for qemu-img keeps an existing file's mode.
    _create(image).close()
    command = ["qemu-img", "convert", "-f", "raw", "-O", "qcow2", str(raw), str(image)]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        raise ConSnapError(f"cannot write {image.name}: {result.stderr.strip()}")
    raw.unlink()


def _write_files(history: History, point: Point, folder: Path) -> None:
    shape, state = history.shape(point), history.state(point)
    with _create(folder / STATE_FILE) as file:
        migration_stream.write_stream(history, point, state, file.write)
    for disk in shape.of_kind("disk"):
        _write_raw(history, shape, disk, state, folder / "disk.raw")
        _convert(folder / "disk.raw", folder / f"{disk.name}.qcow2")


def export(history: History, point: Point, folder: Path) -> list[Path]:
    """Write the state and the disks into `folder`. No file appears before all are whole."""
    folder = folder.absolute()
    created = not folder.exists()
    try:
        disks = [f"{disk.name}.qcow2" for disk in history.shape(point).of_kind("disk")]
        paths = [folder / name for name in (*disks, STATE_FILE)]
        if taken := [path for path in paths if os.path.lexists(path)]:
            raise ConSnapError(f"{str(taken[0])!r} exists already; export to another directory")
        if disks and not shutil.which("qemu-img"):
            raise ConSnapError("qemu-img is missing; install the package qemu-utils")

        folder.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder) as drafts:
            _write_files(history, point, Path(drafts))
            for path in paths:
                _sync(Path(drafts, path.name))
            for path in paths:
                Path(drafts, path.name).rename(path)
        _sync(folder)
    except Damaged as error:
        raise damaged_point(point, error) from None
    except OSError as error:
        raise ConSnapError(
            f"cannot export to {str(folder)!r}: {error.strerror}; choose a writable directory "
            "with enough room"
        ) from None
    finally:
        if created and folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()
    return paths
