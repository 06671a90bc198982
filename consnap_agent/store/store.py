"""Opening and creating a store."""

import contextlib
import errno
import functools
import re
from collections.abc import Iterator

from consnap_agent.errors import Cause, Damaged, StoreError, StoreInUse
from consnap_agent.keys.cipher import Cipher
from consnap_agent.keys.keyring import Keyring, WrappingKey
from consnap_agent.machine import Identity
from consnap_agent.store import documents, names
from consnap_agent.store.backend import Backend
from consnap_agent.store.header import FORMAT as FORMAT
from consnap_agent.store.header import LATEST_FORMAT as LATEST_FORMAT
from consnap_agent.store.header import Header as Header
from consnap_agent.store.history import History

# What a creation that was cut short leaves, and what a new file system has
_HARMLESS = re.compile(r"lost\+found|\w+\.lock|\.store\.json\..*")
_NOT_WRITABLE = (errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOSPC, errno.EDQUOT)


def _vital(damage: object) -> Damaged:
    return Damaged(
        f"{damage}, and no point can be read without it; put it back from a backup of the store, "
        "or protect the VM into a new store"
    )


class Store:
    """One VM's history, which may not exist yet."""

    def __init__(self, backend: Backend, keyring: Keyring | None = None) -> None:
        self.backend = backend
        self.keyring = keyring
        self._header: Header | None = None

    def __str__(self) -> str:
        return repr(self.backend.location)

    def _read_header(self) -> Header | None:
        try:
            value = documents.read(self.backend, names.HEADER)
            return None if value is None else Header.from_json(value, str(self))
        except OSError as error:
            raise StoreError(
                f"cannot read the store {self}: {error.strerror}; check the path and its owner"
            ) from None
        except Damaged as error:
            raise _vital(error) from None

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

    @functools.cached_property
    def cipher(self) -> Cipher | None:
        """None for a clear store. Raises NoKey."""
        header = self.header
        try:
            return header.unlock(self.keyring)
        except Damaged as error:
            raise _vital(error) from None

    def _new_key(self) -> WrappingKey | None:
        return self.keyring.for_new_stores() if self.keyring else None

    def is_encrypted(self) -> bool:
        """Or will be, once it is created. Raises NoKey."""
        return bool(self.cipher if self.exists() else self._new_key())

    def check_unconverted(self) -> None:
        """For whoever has waited for a lock, while `key encrypt` may have had it."""
        if self.header.seed != (self._read_header() or self.header).seed:
            raise StoreError(f"the store {self} has just been encrypted; try again, with its key")

    def rewrap(self, key: WrappingKey) -> None:
        """Have another key open the store. No point is rewritten."""
        assert self.cipher
        header = self.header.wrapping(self.cipher.secret, key)
        documents.write(self.backend, names.HEADER, header.to_json())
        self._header = header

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
        with self.backend.lock(names.READERS_LOCK, shared=True, wait=True), self._hold(0):
            header = Header.new(vm, LATEST_FORMAT, self._new_key())
            documents.write(self.backend, names.HEADER, header.to_json())

    @contextlib.contextmanager
    def reading(self) -> Iterator[History]:
        """Reclamation deletes nothing until the block ends. The writer is not held up."""
        seed, cipher = self.header.seed, self.cipher
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(self.backend.lock(names.READERS_LOCK, shared=True, wait=True))
            except OSError as error:
                # A copy may lack the file, and then no one holds it. Should reclamation begin
                # through another mount, what it deletes reads as damage, never as other bytes.
                if error.errno not in _NOT_WRITABLE or self.backend.exists(names.READERS_LOCK):
                    raise
            try:
                history = History(self.backend, seed, cipher)
            except Damaged as error:
                raise _vital(error) from None
            yield history

    @contextlib.contextmanager
    def _hold(self, point_id: int) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(self.backend.lock_number(names.HOLDS_LOCK, point_id))
            except OSError as error:
                if error.errno not in _NOT_WRITABLE:
                    raise
            yield

    @contextlib.contextmanager
    def holding(self, point_id: int) -> Iterator[History]:
        """Keep one point, and let reclamation go on. It may move the point's data meanwhile."""
        with self._hold(point_id):
            with self.reading() as history:
                history.point(point_id)
            yield history

    def size(self) -> int:
        """The history's bytes, without the reserve."""
        return sum(sum(self.backend.list(folder).values()) for folder in names.HISTORY_FOLDERS)
