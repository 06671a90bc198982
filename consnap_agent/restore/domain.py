"""The cold restore of a libvirt domain."""

import contextlib
import dataclasses
import re
import secrets
import struct
from concurrent import futures
from pathlib import Path
from typing import Any

from consnap_agent import virt
from consnap_agent.domain_xml import Definition
from consnap_agent.errors import ConSnapError, Damaged, InvalidValue, UnknownDomain
from consnap_agent.monitors.libvirt import LibvirtMonitor
from consnap_agent.restore import cloning, export, new_files
from consnap_agent.restore.former_state import FormerState
from consnap_agent.restore.new_files import NewFiles
from consnap_agent.store.history import History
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


def _existing(connection: Any, name_or_uuid: str) -> Any:
    with contextlib.suppress(UnknownDomain):
        return virt.find(connection, name_or_uuid)


def _check_replaceable(connection: Any, domain: Any, definition: Definition) -> None:
    name = domain.name()
    if domain.UUIDString() != definition.uuid:
        own = _existing(connection, definition.uuid)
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
            domain = None if loading.exception() else _existing(connection, definition.uuid)
            if domain and domain.isActive():
                domain.destroy()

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


def _restore(
    connection: Any, history: History, point: Point, name: str, folder: Path | None
) -> Restored:
    shape = history.shape(point)
    if not shape.domain_xml:
        raise ConSnapError(
            f"point {point.id} was not taken with --domain, and so has no domain's definition; "
            "use `consnap export`"
        )
    definition = Definition(shape.domain_xml)
    definition.check_disks({disk.name for disk in shape.of_kind("disk")})
    if domain := _existing(connection, name):
        _check_replaceable(connection, domain, definition)
        name = domain.name()
    is_new = not domain and bool(name != definition.name or _existing(connection, definition.uuid))
    notes = cloning.separate(definition, name) if is_new else []
    definition.name = name
    definition.renew_generation_id()

    suffix = f"point{point.id}-{secrets.token_hex(3)}"
    files = NewFiles(connection, history, point, definition, f"{name}-{suffix}", folder)
    with contextlib.ExitStack() as undo:
        pipe = files.write(undo)
        former = FormerState(connection, domain, definition)
        kept = former.keep(files.home / f"{name}-before-{suffix}", undo)
        if not domain:
            # libvirt 9.0 loses track of a transient domain's QEMU if defining it fails.
            defined = connection.defineXML(str(definition))
            undo.callback(defined.undefineFlags, virt.bindings().VIR_DOMAIN_UNDEFINE_KEEP_NVRAM)
        started = _load(connection, history, point, definition, pipe, undo)
        if domain:
            # Defined before it runs, or a crash here would leave it to boot from the old disks.
            connection.defineXML(str(definition))
            undo.callback(connection.defineXML, former.definition)
        with contextlib.closing(LibvirtMonitor(definition.uuid)) as monitor:
            monitor.set_links(monitor.links())
            started.resume()
            undo.pop_all()
            monitor.refresh_manager()
    files.show_in_pools()
    unused = Definition(former.definition).files() if former.definition else []
    return Restored(is_new, files.paths, unused, [*kept, *notes])


def restore(history: History, point: Point, name: str, folder: Path | None = None) -> Restored:
    """Start the point as the domain `name`, on new files. All that it had is kept."""
    if not re.fullmatch(r"[^/]{1,100}", name) or not name.isprintable() or name.startswith("."):
        raise InvalidValue(
            f"{name!r} cannot name a domain; use up to 100 characters, with no '/' or leading '.'"
        )
    with contextlib.closing(virt.connect()) as connection, export.naming_damage(point):
        try:
            return _restore(connection, history, point, name, folder)
        except virt.bindings().libvirtError as error:
            raise ConSnapError(
                f"libvirt could not start point {point.id}: {error}; mend that, and restore again"
            ) from None
