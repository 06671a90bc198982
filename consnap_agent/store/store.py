"""Opening and creating a store."""

import contextlib
import dataclasses
import errno
import re
import secrets
from collections.abc import Iterator

from consnap_agent.errors import Cause, Damaged, StoreError, StoreInUse
from consnap_agent.machine import Identity
from consnap_agent.store import documents, names
from consnap_agent.store.backend import Backend
from consnap_agent.store.history import History

# The first format, and that of a new store. A store keeps the one that it was made with.
FORMAT = 1
LATEST_FORMAT = 2

# What a creation that was cut short leaves, and what a new file system has
_HARMLESS = re.compile(r"lost\+found|\w+\.lock|\.store\.json\..*")
_NOT_WRITABLE = (errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOSPC, errno.EDQUOT)


def _vital(damage: object) -> Damaged:
    return Damaged(
        f"{damage}, and no point can be read without it; put it back from a backup of the store, "
        "or protect the VM into a new store"
    )


@dataclasses.dataclass(frozen=True)
class Header:
    vm: Identity
    # Secret, so that software in the guest cannot make two pages hash alike.
    seed: int
    format: int = FORMAT


class Store:
    """One VM's history, which may not exist yet."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._header: Header | None = None

    def __str__(self) -> str:
        return repr(self.backend.location)

    def _read_header(self) -> Header | None:
        try:
            value = documents.read(self.backend, names.HEADER)
        except OSError as error:
            raise StoreError(
                f"cannot read the store {self}: {error.strerror}; check the path and its owner"
            ) from None
        except Damaged as error:
            raise _vital(error) from None
        if value is None:
            return None
        found = value.get("format")
        if type(found) is not int or not FORMAT <= found <= LATEST_FORMAT:
            raise StoreError(
                f"the store {self} has format {found!r:.20}, and this release knows only "
                f"{FORMAT} to {LATEST_FORMAT}; upgrade ConSnap"
            )
        if needs := value.get("needs"):
            raise StoreError(
                f"the store {self} needs {needs!r:.80}, which this release lacks; upgrade ConSnap"
            )
        try:
            return Header(Identity(**value["vm"]), int(value["seed"], 16) % 2**64, found)
        except (KeyError, TypeError, ValueError):
            raise _vital(f"{names.HEADER} is damaged") from None

    def exists(self) -> bool:
        self._header = self._header or self._read_header()
        return self._header is not None

    def check_exists(self) -> None:
        if not self.exists():
            raise StoreError(
                f"{self} is not a ConSnap store, for it has no {names.HEADER}; give the directory "
                "that `consnap protect` wrote"
            )

    @property
    def header(self) -> Header:
        self.check_exists()
        assert self._header
        return self._header

    def check_writable(self) -> None:
        """Raise if `consnap protect` could not have this store. Changes nothing."""
        try:
            self.backend.check_writable()
        except OSError as error:
            if error.errno in _NOT_WRITABLE and self.exists():
                raise self.explain(error) from None
            raise StoreError(
                f"cannot write to the store {self}: {error.strerror}; choose a directory that "
                "you can write to"
            ) from None
        if not self.exists() and not all(map(_HARMLESS.fullmatch, self.backend.list())):
            raise StoreError(
                f"{self} holds other files and is not a ConSnap store; choose a new or an "
                "empty directory"
            )
        if self.is_being_written():
            raise self.in_use()

    def explain(self, error: OSError) -> StoreError:
        """For a failure of the backend, in a store that exists."""
        if error.errno == errno.EROFS:
            return StoreError(
                f"cannot change the store {self}: {error.strerror}; mount it read-write, or work "
                "on a copy of it"
            )
        remedy = "check its file system"
        if error.errno in (errno.EACCES, errno.EPERM):
            remedy = "run this as a user who may read and write its files"
        elif Cause.of(error) == Cause.STORE_FULL:
            remedy = "make room on its file system"
        return StoreError(
            f"cannot use the store {self}: {error.strerror}; {remedy}",
            cause=Cause.STORE_FULL if Cause.of(error) == Cause.STORE_FULL else None,
        )

    def in_use(self) -> StoreInUse:
        return StoreInUse(
            f"the store {self} is in use by another `consnap protect`, or by a rewind; stop that "
            "one or wait for it, or choose another store"
        )

    def is_being_written(self) -> bool:
        return self.backend.is_locked(names.WRITER_LOCK)

    def check_vm(self, vm: Identity) -> None:
        if self.exists() and not self.header.vm.matches(vm):
            raise StoreError(
                f"the store {self} belongs to VM {self.header.vm}, not to {vm}; each VM has a "
                "store of its own, so name this one's, or a new one to protect it"
            )

    def create(self, vm: Identity) -> None:
        """For the holder of the writer's lock."""
        with self.backend.lock(names.READERS_LOCK, shared=True, wait=True):
            header = {"vm": dataclasses.asdict(vm), "seed": secrets.token_hex(8)}
            documents.write(self.backend, names.HEADER, {"format": LATEST_FORMAT} | header)

    @contextlib.contextmanager
    def reading(self) -> Iterator[History]:
        """Reclamation deletes nothing until the block ends. The writer is not held up."""
        seed = self.header.seed
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(self.backend.lock(names.READERS_LOCK, shared=True, wait=True))
            except OSError as error:
                # A copy may lack the file, and then no one holds it. Should reclamation begin
                # through another mount, what it deletes reads as damage, never as other bytes.
                if error.errno not in _NOT_WRITABLE or self.backend.exists(names.READERS_LOCK):
                    raise
            try:
                history = History(self.backend, seed)
            except Damaged as error:
                raise _vital(error) from None
            yield history

    def size(self) -> int:
        """The history's bytes, without the reserve."""
        return sum(sum(self.backend.list(folder).values()) for folder in names.HISTORY_FOLDERS)
