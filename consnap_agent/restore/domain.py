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
from consnap_agent.restore import export
from consnap_agent.store.history import History
from consnap_agent.store.records import Point

DEFAULT_FOLDER = Path("/var/lib/libvirt/images")
_SAVE_HEADER = struct.Struct("=16s5I56x")
# From this version on, libvirt opens a save file twice, and reads its header each time.
_READS_HEADER_TWICE = 11_001_000


@dataclasses.dataclass(frozen=True)
class Restored:
    is_new: bool
    images: list[Path]
    # The domain's former images, which are left as they were
    unused: list[Path]


def _existing(connection: Any, name_or_uuid: str) -> Any:
    with contextlib.suppress(UnknownDomain):
        return virt.find(connection, name_or_uuid)


def _adopt(connection: Any, definition: Definition, name: str) -> Any:
    """Return the domain that the point replaces, if any. Renames `definition` to suit."""
    domain = _existing(connection, name)
    if domain is None:
        if name != definition.name or _existing(connection, definition.uuid):
            definition.rename(name)
        return None
    if domain.UUIDString() != definition.uuid:
        raise ConSnapError(
            f"the domain {name!r} is not the one whose history this is; give the name "
            f"{definition.name!r}, or one that is free"
        )
    if domain.isActive():
        raise ConSnapError(
            f"the domain {name!r} is running; use `consnap rewind`, or `virsh destroy` it first"
        )
    if domain.hasManagedSaveImage():
        raise ConSnapError(
            f"the domain {name!r} has a managed save, which would not fit the restored disks; "
            "remove it with `virsh managedsave-remove`, or restore under another name"
        )
    definition.name = domain.name()
    return domain


def _save_header(definition: Definition) -> bytes:
    text = str(definition).encode() + b"\0"
    return _SAVE_HEADER.pack(b"LibvirtQemudSave", 2, len(text), 1, 0, 0) + text


def _load(
    connection: Any, history: History, point: Point, definition: Definition, pipe: Path
) -> None:
    """Start the domain, paused, from a save file that exists only as a stream."""
    header = _save_header(definition)
    if connection.getLibVersion() >= _READS_HEADER_TWICE:
        header *= 2
    with futures.ThreadPoolExecutor() as pool:
        flags = virt.bindings().VIR_DOMAIN_SAVE_PAUSED
        loading = pool.submit(connection.restoreFlags, str(pipe), None, flags)
        try:
            export.feed(history, point, pipe, header, loading.done)
        except Damaged:
            raise
        except ConSnapError:
            # If libvirt has given up, it knows the cause.
            loading.result()
            raise
        loading.result()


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
    original_uuid, files = definition.uuid, definition.disk_files()
    definition.check_disks({disk.name for disk in shape.of_kind("disk")})
    domain = _adopt(connection, definition, name)
    unused = [] if domain is None else Definition(domain.XMLDesc()).files()

    beside_the_old = next((file.parent for file in files.values() if file), DEFAULT_FOLDER)
    folder = (folder or beside_the_old).absolute()
    prefix = f"{definition.name}-point{point.id}-{secrets.token_hex(3)}"
    images = {alias: f"{prefix}-{alias}.qcow2" for alias in files}
    for alias, image in images.items():
        definition.use_image(alias, folder / image)
    definition.renew_generation_id()

    *paths, pipe = export.write_files(
        history, point, folder, images, f"{prefix}.save", as_pipe=True, folder_mode=0o711
    )
    with contextlib.ExitStack() as undo:
        for path in paths:
            undo.callback(path.unlink)
        _load(connection, history, point, definition, pipe)
        started = connection.lookupByUUIDString(definition.uuid)
        undo.callback(started.destroy)
        # Defined before it runs, or a crash here would leave it to boot from the old disks.
        connection.defineXML(str(definition))
        undo.pop_all()
    started.resume()
    return Restored(definition.uuid != original_uuid, paths, unused)


def restore(history: History, point: Point, name: str, folder: Path | None = None) -> Restored:
    """Start the point as the domain `name`, on new images. No existing file is changed."""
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
