"""What a cold restore replaces, and so must keep: the domain's definition and its TPM's state."""

import contextlib
import functools
from pathlib import Path
from typing import Any

from consnap_agent import virt
from consnap_agent.domain_xml import Definition
from consnap_agent.errors import ConSnapError, UnknownDomain
from consnap_agent.restore import export
from consnap_agent.restore.tpm_state import Files, TpmState

_DEFINITION, _TPM = "domain.xml", "tpm"


def _write(path: Path, files: Files) -> None:
    path.mkdir(0o700)
    for name, data in files.items():
        (path / name).parent.mkdir(0o700, exist_ok=True)
        with export.create(path / name) as file:
            file.write(data)


class FormerState:
    """`domain` is None if it is not defined. Its TPM's state may be there all the same."""

    def __init__(self, connection: Any, domain: Any, restored: Definition) -> None:
        libvirt = virt.bindings()
        self._connection, self._uuid = connection, restored.uuid
        flags = libvirt.VIR_DOMAIN_XML_INACTIVE | libvirt.VIR_DOMAIN_XML_SECURE
        self.definition: str = domain.XMLDesc(flags) if domain else ""
        self._tpm: TpmState | None = None
        backend = restored.emulated_tpm
        # One with a path of its own has been given a new one.
        if backend is not None and backend.find("source") is None:
            try:
                self._tpm = TpmState(connection, restored.uuid, backend.get("version"))
            except libvirt.libvirtError as error:
                raise ConSnapError(
                    f"cannot keep the TPM's present state: {error}; see that libvirt has its "
                    "storage driver, or use `consnap export`"
                ) from None

    def keep(self, folder: Path, undo: contextlib.ExitStack) -> list[str]:
        """Copy it into a new folder, and have `undo` put it back. Return lines that say where."""
        files, lines = {}, []
        if self.definition:
            places = Definition(self.definition).state_places()
            lines += [f"no longer attached, and left as it was: {place}" for place in places]
            lines.append(f"the former definition is kept in {folder / _DEFINITION}")
            files[_DEFINITION] = self.definition.encode()
        if self._tpm and self._tpm.files:
            lines.append(f"the former TPM state, of {self._tpm.folder}, is kept in {folder / _TPM}")
            files |= {f"{_TPM}/{name}": data for name, data in self._tpm.files.items()}
        if files:
            drafters = {folder.name: functools.partial(_write, files=files)}
            export.place(folder.parent, drafters, 0o711, "name another with --disk-dir")
        undo.callback(self._put_back, folder)
        return lines

    def _is_running(self) -> bool:
        with contextlib.suppress(UnknownDomain):
            return bool(virt.find(self._connection, self._uuid).isActive())
        return False

    def _put_back(self, folder: Path) -> None:
        try:
            # Someone else has started it, and the TPM is theirs.
            if self._tpm and not self._is_running():
                self._tpm.put_back()
        except virt.bindings().libvirtError as error:
            if self._tpm and self._tpm.files:
                raise ConSnapError(
                    f"the restore failed, and the TPM's state could not be put back ({error}); "
                    f"copy the files of {folder / _TPM} to {self._tpm.folder} before the domain "
                    "starts"
                ) from None
        export.remove(folder)
