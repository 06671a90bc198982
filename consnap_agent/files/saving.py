"""Saving an archive that nobody trusts. No name or link in it leads outside the folder."""

import contextlib
import dataclasses
import io
import os
import shutil
import tarfile
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, cast

from consnap_agent.errors import ConSnapError, InvalidValue
from consnap_agent.files import paths
from consnap_agent.units import KIB, format_size

_BLOCK = 64 * KIB
_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_LAST_SECOND = 2**33


@dataclasses.dataclass
class Saved:
    path: Path
    files: int = 0
    size: int = 0

    def __str__(self) -> str:
        count = "" if self.path.is_file() else f"{self.files:,} file{'s' * (self.files != 1)}, "
        return f"saved {paths.quoted(bytes(self.path))}: {count}{format_size(self.size)}"


class _Stream(io.RawIOBase):
    """tarfile would take an archive that ends early for a whole one."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces, self._left = iter(pieces), memoryview(b"")

    def readinto(self, buffer: Any) -> int:
        while not self._left:
            if (piece := next(self._pieces, None)) is None:
                raise ConSnapError("the files broke off before their end; try again")
            self._left = memoryview(piece)
        size = min(len(buffer), len(self._left))
        buffer[:size], self._left = self._left[:size], self._left[size:]
        return size


def _bytes(name: str) -> bytes:
    return name.encode(errors="surrogateescape")


@contextlib.contextmanager
def _opened(top: Path, parts: Sequence[bytes]) -> Iterator[int]:
    """A step at a time, so that no link is followed."""
    folder = os.open(top, _FOLDER)
    try:
        for part in parts:
            above, folder = folder, os.open(part, _FOLDER, dir_fd=folder)
            os.close(above)
        yield folder
    finally:
        os.close(folder)


def _write(source: IO[bytes], member: tarfile.TarInfo, name: bytes, folder: int) -> None:
    with open(
        os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder), "wb"
    ) as to:
        while block := source.read(_BLOCK):
            if block.count(0) == len(block):
                to.seek(len(block), os.SEEK_CUR)
            else:
                to.write(block)
        to.truncate()
        _label(to.fileno(), member)


def _label(file: int, member: tarfile.TarInfo) -> None:
    # Its new owner must be able to read it, and to remove it.
    os.fchmod(file, member.mode & 0o775 | (0o700 if member.isdir() else 0o400))
    os.utime(file, (min(max(member.mtime, 0), _LAST_SECOND),) * 2)


def _unpack(pieces: Iterable[bytes], draft: Path, top: bytes, saved: Saved) -> None:
    folders = []
    stream = cast(IO[bytes], _Stream(pieces))
    with tarfile.open(fileobj=stream, mode="r|", bufsize=_BLOCK, encoding="utf-8") as archive:
        while member := archive.next():
            *above, name = parts = _bytes(member.name).split(b"/")
            if parts[0] != top or not all(map(paths.is_name, parts)):
                raise ConSnapError(f"the files have the name {member.name!a:.200}, which is unsafe")
            with _opened(draft, above) as folder:
                if member.isdir():
                    os.mkdir(name, 0o700, dir_fd=folder)
                    folders.append((parts, member))
                elif member.issym():
                    os.symlink(_bytes(member.linkname), name, dir_fd=folder)
                elif member.isreg() and (source := archive.extractfile(member)):
                    _write(source, member, name, folder)
                    saved.files, saved.size = saved.files + 1, saved.size + member.size
    for parts, member in folders:
        with _opened(draft, parts) as folder:
            _label(folder, member)


def check_free(wanted: Sequence[bytes], output: Path) -> None:
    """Nothing is overwritten."""
    names = [os.fsdecode(paths.saved_name(path)) for path in wanted]
    if os.path.lexists(output) and not output.is_dir():
        raise InvalidValue(f"{str(output)!r} is not a folder; give one as the output")
    for name in names:
        taken = paths.quoted(bytes(output / name))
        if names.count(name) > 1:
            raise InvalidValue(f"two paths would both become {taken}; give each its own output")
        if os.path.lexists(output / name):
            raise InvalidValue(f"{taken} exists already; move it away, or give another output")


def save(pieces: Iterable[bytes], path: bytes, output: Path) -> Saved:
    """Save the archive of `path` in `output`, whole or not at all."""
    name = paths.saved_name(path)
    saved = Saved(output / os.fsdecode(name))
    try:
        output.mkdir(0o700, parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".consnap-", dir=output))
        try:
            _unpack(pieces, draft, name, saved)
            check_free([path], output)
            (draft / saved.path.name).rename(saved.path)
        finally:
            shutil.rmtree(draft)
    except (OSError, tarfile.TarError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ConSnapError(
            f"cannot save {paths.quoted(path)} in {str(output)!r}: {cause}; mend that, and repeat"
        ) from None
    return saved
