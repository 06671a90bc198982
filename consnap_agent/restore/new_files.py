"""The files that a restored domain gets in place of its old ones: where they go, and as what."""

import collections
import contextlib
import functools
import os
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from consnap_agent import virt
from consnap_agent.domain_xml import Definition
from consnap_agent.formats import qcow2
from consnap_agent.machine import Region
from consnap_agent.restore import export
from consnap_agent.restore.export import Drafter
from consnap_agent.store.history import History
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.records import Point

DEFAULT_FOLDER = Path("/var/lib/libvirt/images")
# `virsh change-media` keeps the drive's format, so any but raw would refuse an ordinary medium.
_MEDIA = {"cdrom": "iso", "floppy": "img"}
_FOLDER_POOLS = ("dir", "fs", "netfs")


def _create_empty(path: Path) -> None:
    export.create(path).close()


def _create_image(disk: Region, path: Path) -> None:
    with export.create(path) as file:
        qcow2.ImageWriter(file, disk.size, disk.unit_size).finish()


class NewFiles:
    """Making one points `definition` at the files, and `write` creates them.

    A writable disk's image goes beside its file. All else goes `home`, beside the first such disk:
    the folder of a CD or of a read-only disk may be a shared library, and cannot be written.
    """

    def __init__(
        self,
        connection: Any,
        history: History,
        point: Point,
        definition: Definition,
        prefix: str,
        folder: Path | None,
        reader: PointReader | None = None,
        empty_disks: bool = False,
    ) -> None:
        """With `empty_disks`, the writable ones are left for a load to fill."""
        self._empty_disks = empty_disks
        self._connection, self._definition, self._prefix = connection, definition, prefix
        self._shape = history.shape(point)
        self._image = functools.partial(
            export.write_image, history, self._shape, reader or PointReader(history, point)
        )
        self._drafters: dict[Path, dict[str, Drafter]] = collections.defaultdict(dict)
        self._pools: list[Any] = []
        self.paths: list[Path] = []

        beside = {} if folder else self._folders_of_disks()
        self.home = (folder or next(iter(beside.values()), DEFAULT_FOLDER)).absolute()
        self._add_disks(beside)
        self._add_flash()
        self._add_other_state()

    def _folder_of_pool(self, name: str) -> Path | None:
        # On another host, there may be no such pool.
        with contextlib.suppress(virt.bindings().libvirtError):
            pool = self._connection.storagePoolLookupByName(name)
            described = ElementTree.fromstring(pool.XMLDesc())
            if described.get("type") in _FOLDER_POOLS and pool.isActive():
                self._pools.append(pool)
                return Path(described.findtext("target/path", ""))
        return None

    def _folders_of_disks(self) -> dict[str, Path]:
        folders = {}
        for alias, file in self._definition.disk_files().items():
            disk = self._definition.disk(alias)
            folder = file.parent if file else None
            for source in disk.iterfind("source[@pool]"):
                folder = self._folder_of_pool(source.attrib["pool"])
            is_own = disk.get("device") not in _MEDIA and disk.find("readonly") is None
            if is_own and folder and not folder.is_relative_to("/dev"):
                folders[alias] = folder
        return folders

    def _add(self, folder: Path, ending: str, drafter: Drafter) -> Path:
        self.paths.append(path := folder / f"{self._prefix}-{ending}")
        self._drafters[folder][path.name] = drafter
        return path

    def _add_disks(self, beside: dict[str, Path]) -> None:
        regions = {disk.name: disk for disk in self._shape.of_kind("disk")}
        for alias in self._definition.disk_files():
            medium = _MEDIA.get(self._definition.disk(alias).get("device", ""))
            format = "raw" if medium else "qcow2"
            drafter = functools.partial(self._image, regions[alias], format)
            if self._empty_disks and not medium and not regions[alias].read_only:
                drafter = functools.partial(_create_image, regions[alias])
            image = self._add(beside.get(alias, self.home), f"{alias}.{medium or format}", drafter)
            self._definition.use_image(alias, image, format)

    def _add_flash(self) -> None:
        """Once the guest runs, QEMU writes all of a flash chip's RAM to its file."""
        blocks = {block.name: block for block in self._shape.of_kind("ram")}
        for index, chip in self._definition.writable_flash().items():
            block = blocks[f"system.flash{index}"]
            drafter = functools.partial(self._image, block, chip.get("format", "raw"))
            self._definition.use_flash(chip, self._add(self.home, f"{chip.tag}.fd", drafter))

    def _add_other_state(self) -> None:
        """The load fills these."""
        devices = self._definition.devices
        for index, path in enumerate(devices.iterfind("memory/source/path")):
            path.text = str(self._add(self.home, f"memory{index}.raw", _create_empty))
        for source in devices.iterfind("tpm/backend[@type='emulator']/source[@path]"):
            drafter = _create_empty if source.get("type") == "file" else Path.mkdir
            source.set("path", str(self._add(self.home, "tpm", drafter)))

    def write(self, undo: contextlib.ExitStack) -> Path:
        """Return a named pipe for the stream. `undo` is told to remove all that is made."""
        pipe = self.home / f"{self._prefix}.save"
        self._drafters[self.home][pipe.name] = lambda path: os.mkfifo(path, 0o600)
        for folder, drafters in self._drafters.items():
            if not os.path.lexists(folder):
                undo.callback(export.remove_if_empty, folder)
            for path in export.place(folder, drafters, 0o711, "name another with --disk-dir"):
                undo.callback(export.remove, path)
        return pipe

    def show_in_pools(self) -> None:
        for pool in self._pools:
            # One that is busy finds them at its next refresh.
            with contextlib.suppress(virt.bindings().libvirtError):
                pool.refresh()
