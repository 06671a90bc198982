"""The cold restore of a libvirt domain."""

import contextlib
import dataclasses
import re
import secrets
import struct
from collections.abc import Iterator
from concurrent import futures
from pathlib import Path
from typing import Any, Self

from consnap_agent import virt
from consnap_agent.domain_xml import Definition
from consnap_agent.errors import ConSnapError, Damaged, InvalidValue, UnknownDomain
from consnap_agent.monitors.libvirt import LibvirtMonitor
from consnap_agent.restore import cloning, export, new_files
from consnap_agent.restore.former_state import FormerState
from consnap_agent.restore.instant import standing
from consnap_agent.restore.new_files import NewFiles
from consnap_agent.store import fills
from consnap_agent.store.history import History
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.records import Point

DEFAULT_FOLDER = new_files.DEFAULT_FOLDER
_SAVE_HEADER = struct.Struct("=16s5I56x")
# From this version on, libvirt opens a save file twice, and reads its header each time.
_READS_HEADER_TWICE = 11_001_000


@dataclasses.dataclass(frozen=True)
class Restored:
    is_new: bool
    images: list[Path]
    # The domain's former images, which are left as they were
    unused: list[Path]
    # Lines for the user: where all that it had before is, or how it differs from its original
    notes: list[str] = dataclasses.field(default_factory=list)


def existing(connection: Any, name_or_uuid: str) -> Any:
    with contextlib.suppress(UnknownDomain):
        return virt.find(connection, name_or_uuid)


def end_if_active(domain: Any) -> None:
    if domain and domain.isActive():
        domain.destroy()


def _check_replaceable(connection: Any, domain: Any, definition: Definition) -> None:
    name = domain.name()
    if domain.UUIDString() != definition.uuid:
        own = existing(connection, definition.uuid)
        raise ConSnapError(
            f"the domain {name!r} is not the one whose history this is; give a name that is free"
            + (f", or that one's, {own.name()!r}" if own else "")
        )
    if domain.isActive():
        raise ConSnapError(
            f"the domain {name!r} is running; use `consnap rewind` if it has the patched QEMU, or "
            "shut it down first, or restore under another name"
        )
    if domain.hasManagedSaveImage():
        raise ConSnapError(
            f"the domain {name!r} has a managed save, which would not fit the restored disks; "
            "discard it with `virsh managedsave-remove`, or restore under another name"
        )


def _save_header(definition: Definition) -> bytes:
    text = str(definition).encode() + b"\0"
    return _SAVE_HEADER.pack(b"LibvirtQemudSave", 2, len(text), 1, 0, 0) + text


def _load(
    connection: Any,
    history: History,
    point: Point,
    definition: Definition,
    pipe: Path,
    undo: contextlib.ExitStack,
) -> Any:
    """Start the domain, paused, from a save file that exists only as a stream."""
    header = _save_header(definition)
    if connection.getLibVersion() >= _READS_HEADER_TWICE:
        header *= 2
    with futures.ThreadPoolExecutor() as pool:
        flags = virt.bindings().VIR_DOMAIN_SAVE_PAUSED
        loading = pool.submit(connection.restoreFlags, str(pipe), None, flags)

        def end_if_started() -> None:
            if not loading.exception():
                end_if_active(existing(connection, definition.uuid))

        undo.callback(end_if_started)
        try:
            export.feed(history, point, pipe, header, loading.done)
        except Damaged:
            raise
        except ConSnapError:
            # If libvirt has given up, it knows the cause.
            loading.result()
            raise
        loading.result()
    return connection.lookupByUUIDString(definition.uuid)


def definition_of(history: History, point: Point) -> Definition:
    shape = history.shape(point)
    if not shape.domain_xml:
        raise ConSnapError(
            f"point {point.id} was not taken with --domain, and so has no domain's definition; "
            "use `consnap export`"
        )
    definition = Definition(shape.domain_xml)
    definition.check_disks({disk.name for disk in shape.of_kind("disk")})
    return definition


@dataclasses.dataclass(frozen=True)
class Plan:
    """The steps that the plain and the instant restore share."""

    definition: Definition
    # The one that is replaced, or None
    domain: Any
    is_new: bool
    notes: list[str]
    suffix: str

    @classmethod
    def make(cls, connection: Any, history: History, point: Point, name: str) -> Self:
        definition = definition_of(history, point)
        if domain := existing(connection, name):
            _check_replaceable(connection, domain, definition)
            name = domain.name()
        is_taken = name != definition.name or existing(connection, definition.uuid)
        is_new = not domain and bool(is_taken)
        notes = cloning.separate(definition, name) if is_new else []
        notes += [
            f"disk {alias} was encrypted, and its new image is not; `qemu-img convert` can do that"
            for alias in definition.encrypted_disks()
        ]
        definition.name = name
        definition.renew_generation_id()
        return cls(definition, domain, is_new, notes, f"point{point.id}-{secrets.token_hex(3)}")

    def new_files(
        self, connection: Any, reader: PointReader, folder: Path | None, empty_disks: bool = False
    ) -> NewFiles:
        prefix = f"{self.definition.name}-{self.suffix}"
        return NewFiles(
            connection,
            reader.history,
            reader.point,
            self.definition,
            prefix,
            folder,
            reader,
            empty_disks,
        )

    def keep_former(
        self, connection: Any, files: NewFiles, undo: contextlib.ExitStack
    ) -> tuple[FormerState, list[str]]:
        former = FormerState(connection, self.domain, self.definition)
        folder = files.home / f"{self.definition.name}-before-{self.suffix}"
        return former, former.keep(folder, undo)

    def define(
        self, connection: Any, text: str, former: FormerState, undo: contextlib.ExitStack
    ) -> None:
        defined = connection.defineXML(text)
        if self.domain:
            undo.callback(connection.defineXML, former.definition)
        else:
            undo.callback(defined.undefineFlags, virt.bindings().VIR_DOMAIN_UNDEFINE_KEEP_NVRAM)

    def restored(
        self, history: History, files: NewFiles, former: FormerState, kept: list[str]
    ) -> Restored:
        files.show_in_pools()
        # The disks that they left half loaded are no longer the domain's.
        with contextlib.suppress(OSError):
            for fill in filter(standing.has_died, fills.read_all(history.backend)):
                if fill.domain == self.definition.uuid:
                    fills.remove(history.backend, fill.name)
        unused = Definition(former.definition).files() if former.definition else []
        return Restored(self.is_new, files.paths, unused, [*kept, *self.notes])


def _restore(
    connection: Any, history: History, point: Point, name: str, folder: Path | None
) -> Restored:
    plan = Plan.make(connection, history, point, name)
    definition = plan.definition
    files = plan.new_files(connection, PointReader(history, point), folder)
    with contextlib.ExitStack() as undo:
        pipe = files.write(undo)
        former, kept = plan.keep_former(connection, files, undo)
        if not plan.domain:
            # libvirt 9.0 loses track of a transient domain's QEMU if defining it fails.
            plan.define(connection, str(definition), former, undo)
        started = _load(connection, history, point, definition, pipe, undo)
        if plan.domain:
            # Defined before it runs, or a crash here would leave it to boot from the old disks.
            plan.define(connection, str(definition), former, undo)
        with contextlib.closing(LibvirtMonitor(definition.uuid)) as monitor:
            monitor.set_links(monitor.links())
            started.resume()
            undo.pop_all()
            monitor.refresh_manager()
    return plan.restored(history, files, former, kept)


@contextlib.contextmanager
def connected(point: Point, name: str) -> Iterator[Any]:
    """A connection to libvirt, whose failures come out as those of starting the point."""
    if not re.fullmatch(r"[^/]{1,100}", name) or not name.isprintable() or name.startswith("."):
        raise InvalidValue(
            f"{name!r} cannot name a domain; use up to 100 characters, with no '/' or leading '.'"
        )
    with contextlib.closing(virt.connect()) as connection, export.naming_damage(point):
        try:
            yield connection
        except virt.bindings().libvirtError as error:
            raise ConSnapError(
                f"libvirt could not start point {point.id}: {error}; mend that, and restore again"
            ) from None


def restore(history: History, point: Point, name: str, folder: Path | None = None) -> Restored:
    """Start the point as the domain `name`, on new files. All that it had is kept."""
    with connected(point, name) as connection:
        return _restore(connection, history, point, name, folder)
