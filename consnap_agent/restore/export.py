"""Exporting a point to files that an unpatched QEMU runs."""

import contextlib
import errno
import fcntl
import functools
import os
import shutil
import stat
import tempfile
import termios
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from consnap_agent.datapath.ahead import made_ahead
from consnap_agent.errors import ConSnapError, Damaged
from consnap_agent.formats import qcow2
from consnap_agent.formats.migration_stream import PageRecords, StreamWriter
from consnap_agent.machine import PAGE_SIZE, Region, Shape
from consnap_agent.restore import splicing
from consnap_agent.store import durability
from consnap_agent.store.history import History
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Point
from consnap_agent.store.state import State
from consnap_agent.units import MIB

STATE_FILE = "state.migration"
# While a pipe waits for its reader, reclamation waits too.
READER_SECONDS = 60

# Makes one file, at the path that it is given
Drafter = Callable[[Path], None]


def damaged_point(point: Point, cause: Damaged) -> Damaged:
    return Damaged(
        f"point {point.id} cannot be restored: {cause}; `consnap verify` names the points that "
        "are hit, and tells whether any is left"
    )


def create(path: Path) -> BinaryIO:
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))


def _write_stream(history: History, point: Point, state: State, file: BinaryIO) -> None:
    """Raises Damaged before the devices are written, so a bad stream can never load."""
    shape, devices = history.shape(point), history.devices(point, state.array)
    stream, is_pipe = (
        StreamWriter(file.write, shape),
        stat.S_ISFIFO(os.fstat(file.fileno()).st_mode),
    )
    # A pipe's two ends take turns at one lock, so a copy into it would hold up QEMU too.
    write = functools.partial(splicing.hand_over, file) if is_pipe else None
    for block in shape.of_kind("ram"):
        span = shape.spans[block]
        # Zeroes are sent too: the new QEMU has already filled its ROMs.
        for zeroes in state.without_data(span):
            stream.add_zeroes(block, zeroes - span.start)

        def read(batch: Entries, start: int = span.start) -> PageRecords:
            records = PageRecords(
                batch["unit"].astype(np.int64) - start, allocate=splicing.fresh_memory
            )
            history.pages.read_into(batch, records.rows)
            return records

        for records in made_ahead(read, history.pages.batches(state.with_data(span), PAGE_SIZE)):
            stream.add_records(block, records, write)
    stream.finish(devices)


def write_image(
    history: History,
    shape: Shape,
    state: Entries | State | PointReader,
    region: Region,
    format: str,
    path: Path,
) -> None:
    """`format` is raw or qcow2."""
    span = shape.spans[region]
    entries = state[span] if isinstance(state, np.ndarray) else state.with_data(span)
    batches = history.read(shape, region, entries)
    with create(path) as file:
        if format == "qcow2":
            image = qcow2.ImageWriter(file, region.size, region.unit_size)
            for units, rows in batches:
                image.add(units, rows)
            image.finish()
        else:
            for units, rows in batches:
                for unit, row in zip(units.tolist(), rows, strict=True):
                    file.seek(unit * region.unit_size)
                    file.write(row.data)
            file.truncate(region.size)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def remove_if_empty(folder: Path) -> None:
    if os.path.isdir(folder) and not any(folder.iterdir()):
        folder.rmdir()


def place(
    folder: Path, drafters: Mapping[str, Drafter], folder_mode: int, remedy: str
) -> list[Path]:
    """Make the files of these names, durably. None appears before all are whole."""
    paths = [folder / name for name in drafters]
    if taken := [path for path in paths if os.path.lexists(path)]:
        raise ConSnapError(f"{str(taken[0])!r} exists already; {remedy}")

    created = not os.path.lexists(folder)
    try:
        folder.mkdir(folder_mode, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder) as drafts:
            for name, drafter in drafters.items():
                drafter(Path(drafts, name))
            for draft in Path(drafts).rglob("*"):
                if not draft.is_fifo():
                    durability.sync(draft)
            for path in paths:
                Path(drafts, path.name).rename(path)
        durability.sync(folder)
    except OSError as error:
        culprit = Path(error.filename or folder)
        if not (culprit.is_relative_to(folder) or folder.is_relative_to(culprit)):
            # The store has failed, and another folder would not help.
            raise
        raise ConSnapError(
            f"cannot write to {str(folder)!r}: {error.strerror}; it takes a writable directory "
            f"with enough room, so mend that, or {remedy}"
        ) from None
    finally:
        if created:
            remove_if_empty(folder)
    return paths


def write_files(
    history: History,
    point: Point,
    folder: Path,
    images: dict[str, str],
    stream: str,
    *,
    as_pipe: bool = False,
    folder_mode: int = 0o700,
) -> list[Path]:
    """Write the disks named in `images`, then the stream. None appears before all are whole.

    With `as_pipe` the stream is a named pipe, for `feed`.
    """
    shape, state = history.shape(point), history.sparse_state(point)
    disks = {disk.name: disk for disk in shape.of_kind("disk")}

    def draft_stream(path: Path) -> None:
        if as_pipe:
            os.mkfifo(path, 0o600)
        else:
            with create(path) as file:
                _write_stream(history, point, state, file)

    drafters: dict[str, Drafter] = {
        image: functools.partial(write_image, history, shape, state, disks[name], "qcow2")
        for name, image in images.items()
    }
    drafters[stream] = draft_stream
    return place(folder, drafters, folder_mode, "export to another directory")


def _open_once_read(pipe: Path, is_hopeless: Callable[[], bool]) -> BinaryIO:
    deadline = time.monotonic() + READER_SECONDS
    while time.monotonic() < deadline and not is_hopeless():
        try:
            fd = os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            time.sleep(0.005)
        else:
            os.set_blocking(fd, True)
            with contextlib.suppress(OSError):
                fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, MIB)
            return open(fd, "wb")
    raise ConSnapError(
        f"nothing opened {str(pipe)!r} in {READER_SECONDS} s; export again, and start QEMU on it "
        "as soon as it is there"
    )


def _send_header(file: BinaryIO, header: bytes, is_hopeless: Callable[[], bool]) -> None:
    """Its reader may close the pipe and open it again, and a write in between would fail."""
    file.write(header)
    file.flush()
    while any(fcntl.ioctl(file, termios.FIONREAD, bytes(4))) and not is_hopeless():
        time.sleep(0.005)


def feed(
    history: History,
    point: Point,
    pipe: Path,
    header: bytes = b"",
    is_hopeless: Callable[[], bool] = lambda: False,
) -> None:
    """Send the point's RAM and devices to whoever opens the pipe, and remove it."""
    try:
        state = history.sparse_state(point)
        with _open_once_read(pipe, is_hopeless) as file:
            _send_header(file, header, is_hopeless)
            _write_stream(history, point, state, file)
    except BrokenPipeError:
        raise ConSnapError(
            "QEMU stopped reading the stream, and its log says why; start it with the VM's "
            "original arguments"
        ) from None
    finally:
        pipe.unlink(missing_ok=True)


@contextlib.contextmanager
def naming_damage(point: Point) -> Iterator[None]:
    try:
        yield
    except Damaged as error:
        raise damaged_point(point, error) from None


def export(history: History, point: Point, folder: Path, *, as_pipe: bool = False) -> list[Path]:
    with naming_damage(point):
        images = {disk.name: f"{disk.name}.qcow2" for disk in history.shape(point).of_kind("disk")}
        return write_files(history, point, folder.absolute(), images, STATE_FILE, as_pipe=as_pipe)
