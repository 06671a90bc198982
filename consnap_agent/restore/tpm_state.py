"""The files of a domain's emulated TPM, which loading a point overwrites.

libvirt keeps them in a folder named by the UUID, so they cannot be left behind as a disk is. They
are reached through a storage pool, for that folder may be closed to this user, or in a container.
"""

import contextlib
import errno
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from consnap_agent import virt
from consnap_agent.units import MIB

_SYSTEM_FOLDER = Path("/var/lib/libvirt/swtpm")

Files = dict[str, bytes]


def _folder(connection: Any, uuid: str, version: str | None) -> Path:
    top = _SYSTEM_FOLDER
    if urlsplit(connection.getURI()).path == "/session":
        top = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
        top /= "libvirt/qemu/swtpm"
    return top / uuid / ("tpm1.2" if version == "1.2" else "tpm2")


class TpmState:
    """`files` are as they were when this was made; None if the TPM had no folder."""

    def __init__(self, connection: Any, uuid: str, version: str | None) -> None:
        self._connection = connection
        self.folder = _folder(connection, uuid, version)
        self.files = self._read()

    def _pool_definition(self) -> str:
        pool = Element("pool", type="dir")
        SubElement(pool, "name").text = f"consnap-tpm-{secrets.token_hex(4)}"
        target = SubElement(pool, "target")
        SubElement(target, "path").text = str(self.folder)
        SubElement(SubElement(target, "permissions"), "mode").text = "0700"
        return ElementTree.tostring(pool, "unicode")

    @contextlib.contextmanager
    def _pool(self, flags: int = 0) -> Iterator[Any]:
        pool = self._connection.storagePoolCreateXML(self._pool_definition(), flags)
        try:
            yield pool
        finally:
            pool.destroy()

    def _download(self, volume: Any) -> bytes:
        stream = self._connection.newStream()
        volume.download(stream, 0, 0)
        data = b"".join(iter(lambda: stream.recv(MIB), b""))
        stream.finish()
        return data

    def _upload(self, pool: Any, name: str, data: bytes) -> None:
        definition = Element("volume")
        SubElement(definition, "name").text = name
        SubElement(definition, "capacity").text = str(len(data))
        # libvirt gives the files to swtpm's user at each start.
        volume = pool.createXML(ElementTree.tostring(definition, "unicode"))
        stream = self._connection.newStream()
        volume.upload(stream, 0, len(data))
        while data:
            data = data[stream.send(data) :]
        stream.finish()

    def _read(self) -> Files | None:
        try:
            with self._pool() as pool:
                # The others are swtpm's locks.
                volumes = [each for each in pool.listAllVolumes() if each.name()[0] != "."]
                return {volume.name(): self._download(volume) for volume in volumes}
        except virt.bindings().libvirtError as error:
            is_system_error = error.get_error_code() == virt.bindings().VIR_ERR_SYSTEM_ERROR
            if is_system_error and error.get_int1() == errno.ENOENT:
                return None
            raise

    def put_back(self) -> None:
        """The domain must be off."""
        present = self._read()
        if present == self.files:
            return
        build = virt.bindings().VIR_STORAGE_POOL_CREATE_WITH_BUILD if present is None else 0
        with self._pool(build) as pool:
            for volume in pool.listAllVolumes():
                volume.delete()
            for name, data in (self.files or {}).items():
                self._upload(pool, name, data)
        if self.files is None:
            # libvirt sets up a new TPM only where there is no folder.
            pool = self._connection.storagePoolDefineXML(self._pool_definition())
            try:
                pool.delete()
            finally:
                pool.undefine()
