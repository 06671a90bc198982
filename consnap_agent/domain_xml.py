"""Reading and rewriting the libvirt definition that a point keeps."""

import uuid
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from consnap_agent.errors import Incompatible

_HOST_FILES = ("devices/*/source[@path]", "devices/*/log[@file]")


def _attribute(element: Element, path: str, name: str) -> str | None:
    child = element.find(path)
    return None if child is None else child.get(name)


def _remove(element: Element, *paths: str) -> None:
    for path in paths:
        for child in element.findall(path):
            element.remove(child)


def with_disk_aliases(migratable: str, live: str) -> str:
    """QEMU knows a disk by its alias, which only the live definition has."""
    aliases = {
        _attribute(disk, "target", "dev"): _attribute(disk, "alias", "name")
        for disk in ElementTree.fromstring(live).iterfind("devices/disk")
    }
    root = ElementTree.fromstring(migratable)
    for disk in root.iterfind("devices/disk"):
        # A block job is no part of the machine.
        _remove(disk, "alias", "mirror")
        if alias := aliases.get(_attribute(disk, "target", "dev")):
            SubElement(disk, "alias", name=alias)
    return ElementTree.tostring(root, "unicode")


class Definition:
    def __init__(self, text: str) -> None:
        self._root = ElementTree.fromstring(text)
        self.uuid = self._root.findtext("uuid", "")
        self._disks = {
            _attribute(disk, "alias", "name"): disk for disk in self._root.iterfind("devices/disk")
        }

    def __str__(self) -> str:
        return ElementTree.tostring(self._root, "unicode")

    @property
    def name(self) -> str:
        return self._root.findtext("name", "")

    @name.setter
    def name(self, name: str) -> None:
        self._set("name", name)

    def _set(self, path: str, text: str | None) -> None:
        for element in self._root.iterfind(path):
            element.text = text

    def files(self) -> list[Path]:
        sources = self._root.iterfind("devices/disk/source[@file]")
        return [Path(source.attrib["file"]) for source in sources]

    def disk_files(self) -> dict[str, Path | None]:
        """Return, for the alias of each disk with a medium, its file if it is one."""
        files = {}
        for alias, disk in self._disks.items():
            source = disk.find("source")
            # An empty drive's source has an index at most.
            if alias and source is not None and source.attrib.keys() - {"index"}:
                files[alias] = Path(source.attrib["file"]) if "file" in source.attrib else None
        return files

    def check_disks(self, captured: set[str]) -> None:
        """RAM must never meet a disk of another instant."""
        if missing := self.disk_files().keys() - captured:
            raise Incompatible(
                f"the point was taken while disk {min(missing)!r} was being plugged in or out; "
                "restore the point before or after it"
            )

    def use_image(self, alias: str, image: Path) -> None:
        disk = self._disks[alias]
        _remove(disk, "source", "backingStore", "auth")
        disk.set("type", "file")
        SubElement(disk, "source", file=str(image))
        for driver in disk.iterfind("driver"):
            driver.set("type", "qcow2")

    def renew_generation_id(self) -> None:
        self._set("genid", str(uuid.uuid4()))

    def rename(self, name: str) -> None:
        """Make it another domain, which shares no file or tap device with the first."""
        self.name, self.uuid = name, str(uuid.uuid4())
        self._set("uuid", self.uuid)
        self._set("sysinfo/*/entry[@name='uuid']", self.uuid)
        self._set("os/nvram", None)
        for path in _HOST_FILES:
            for element in self._root.iterfind(path):
                key = "path" if "path" in element.attrib else "file"
                old = Path(element.attrib[key])
                if not old.is_relative_to("/dev") and element.get("mode") != "connect":
                    element.set(key, str(old.with_name(f"{name}-{old.name}")))
        for interface in self._root.iterfind("devices/interface"):
            _remove(interface, "target")
