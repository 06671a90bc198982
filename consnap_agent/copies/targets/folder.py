"""A copy in a folder, such as a mount of another machine's disk."""

import contextlib
import os
import re
from collections.abc import Iterator

from consnap_agent.copies.targets.address import Address
from consnap_agent.copies.targets.base import Stored, Target
from consnap_agent.errors import Cause, CopyFailed
from consnap_agent.store.file_backend import FileBackend

_OWN = {"objects", "heads", "lost+found"}


class FolderTarget(Target):
    def __init__(self, address: Address) -> None:
        super().__init__(address)
        self._files = FileBackend(address.bucket)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise
        except OSError as error:
            is_full = Cause.of(error) == Cause.STORE_FULL
            remedy = "make room there" if is_full else "check the path, its owner and its mount"
            raise CopyFailed(f"cannot use the copy {self}: {error.strerror}; {remedy}") from None

    def check_new(self) -> None:
        with self._explaining():
            self._files.check_writable()
            if self._files.list().keys() - _OWN:
                raise CopyFailed(f"{self} holds other files; choose a new or an empty folder")

    def put(self, name: str, data: bytes, locked_until: int = 0) -> str:
        with self._explaining():
            self._files.replace(name, data)
        return ""

    def get(self, name: str, version: str, offset: int = 0, length: int | None = None) -> bytes:
        with self._explaining():
            return self._files.read(name, offset, length)

    def list(self, folder: str) -> Iterator[Stored]:
        with self._explaining():
            for name in sorted(self._files.list(folder)):
                # The draft of an object that was cut short is a version of it.
                draft = re.fullmatch(r"\.(.*)\.[0-9]+", name)
                if draft and folder == "heads":
                    continue
                with contextlib.suppress(FileNotFoundError):
                    found = os.stat(os.path.join(self.address.bucket, folder, name))
                    own, version = (draft[1], name) if draft else (name, "")
                    yield Stored(f"{folder}/{own}", version, found.st_size, found.st_mtime_ns)

    def folders(self) -> Iterator[str]:
        with self._explaining():
            yield from sorted(self._files.list())

    def delete(self, name: str, version: str) -> bool:
        with self._explaining():
            self._files.delete(f"{name.partition('/')[0]}/{version}" if version else name)
        return True
