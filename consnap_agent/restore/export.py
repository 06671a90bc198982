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


def _write_drafts(
    history: History, point: Point, folder: Path, images: dict[str, str], stream: str, header: bytes
) -> None:
    shape, state = history.shape(point), history.state(point)
    with _create(folder / stream) as file:
        file.write(header)
        migration_stream.write_stream(history, point, state, file.write)
    for disk in shape.of_kind("disk"):
        if disk.name in images:
            _write_raw(history, shape, disk, state, folder / "disk.raw")
            _convert(folder / "disk.raw", folder / images[disk.name])


def write_files(
    history: History,
    point: Point,
    folder: Path,
    images: dict[str, str],
    stream: str,
    header: bytes = b"",
    folder_mode: int = 0o700,
) -> list[Path]:
    """Write the disks named in `images`, then the stream. None appears before all are whole."""
    paths = [folder / name for name in (*images.values(), stream)]
    if taken := [path for path in paths if os.path.lexists(path)]:
        raise ConSnapError(f"{str(taken[0])!r} exists already; export to another directory")
    if images and not shutil.which("qemu-img"):
        raise ConSnapError("qemu-img is missing; install the package qemu-utils")

    created = not os.path.lexists(folder)
    try:
        folder.mkdir(folder_mode, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder) as drafts:
            _write_drafts(history, point, Path(drafts), images, stream, header)
            for path in paths:
                _sync(Path(drafts, path.name))
            for path in paths:
                Path(drafts, path.name).rename(path)
        _sync(folder)
    except OSError as error:
        raise ConSnapError(
            f"cannot export to {str(folder)!r}: {error.strerror}; choose a writable directory "
            "with enough room"
        ) from None
    finally:
        if created and os.path.isdir(folder) and not any(folder.iterdir()):
            folder.rmdir()
    return paths


def export(history: History, point: Point, folder: Path) -> list[Path]:
    try:
        images = {disk.name: f"{disk.name}.qcow2" for disk in history.shape(point).of_kind("disk")}
        return write_files(history, point, folder.absolute(), images, STATE_FILE)
    except Damaged as error:
        raise damaged_point(point, error) from None
