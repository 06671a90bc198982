"""Reading and rewriting the libvirt definition that a point keeps."""

import uuid
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from consnap_agent.errors import Incompatible

_EMULATED_TPM = "devices/tpm/backend[@type='emulator']"
# The namespace of libvirt's elements for QEMU alone
QEMU = "{http://libvirt.org/schemas/domain/qemu/1.0}"


def _attribute(element: Element, path: str, name: str) -> str | None:
    child = element.find(path)
    return None if child is None else child.get(name)


def remove(element: Element, *paths: str) -> None:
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
        remove(disk, "alias", "mirror")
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

    @property
    def devices(self) -> Element:
        return next(self._root.iterfind("devices"), Element("devices"))

    @property
    def emulated_tpm(self) -> Element | None:
        return self._root.find(_EMULATED_TPM)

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

    def disk(self, alias: str) -> Element:
        return self._disks[alias]

    def encrypted_disks(self) -> list[str]:
        """The aliases of those that QEMU decrypts."""
        return [
            a for a, disk in self._disks.items() if a and disk.find(".//encryption") is not None
        ]

    def use_image(self, alias: str, image: Path, format: str = "qcow2") -> None:
        disk = self._disks[alias]
        remove(disk, "source", "backingStore", "auth", "encryption")
        disk.set("type", "file")
        SubElement(disk, "source", file=str(image))
        for driver in disk.iterfind("driver"):
            driver.set("type", format)
            if format != "qcow2":
                remove(driver, "metadata_cache")

    def writable_flash(self) -> dict[int, Element]:
        """By the chip's number: the firmware, if it holds its own variables, and the NVRAM."""
        loader = self._root.find("os/loader[@type='pflash']")
        if loader is None:
            return {}
        chips: dict[int, Element | None] = {0: None if loader.get("readonly") == "yes" else loader}
        chips[1] = self._root.find("os/nvram")
        return {index: chip for index, chip in chips.items() if chip is not None}

    @staticmethod
    def use_flash(chip: Element, file: Path) -> None:
        if chip.find("source") is not None:
            remove(chip, "source")
            chip.attrib.pop("type", None)
        chip.text = str(file)

    def state_places(self) -> list[str]:
        """Name the disks, media, flash and memory files of a definition that is not running."""
        sources = (source.attrib for source in self._root.iterfind("devices/disk/source"))
        places = [
            f"volume {source['volume']} of pool {source['pool']}"
            if "pool" in source
            else source.get("file") or source.get("dev") or source.get("name")
            for source in sources
        ]
        places += [
            _attribute(chip, "source", "file") or (chip.text or "").strip()
            for chip in self.writable_flash().values()
        ]
        places += [path.text for path in self._root.iterfind("devices/memory/source/path")]
        places.append(_attribute(self._root, f"{_EMULATED_TPM}/source", "path"))
        return [place for place in places if place]

    def renew_generation_id(self) -> None:
        self._set("genid", str(uuid.uuid4()))
        # With this, the Nova driver keeps a server's id over a migration.
        for override in self._root.findall(f"{QEMU}override"):
            remove(override, "*[@alias='vmgenid0']")
            if not len(override):
                self._root.remove(override)

    def rename(self, name: str) -> None:
        """Give it another name and UUID. `restore.cloning` sees to what it has on the host."""
        self.name, self.uuid = name, str(uuid.uuid4())
        self._set("uuid", self.uuid)
        self._set("sysinfo/*/entry[@name='uuid']", self.uuid)
