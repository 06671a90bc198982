"""A file or a folder as a stream. Other requests get their turns between its pieces."""

import posixpath
import tarfile
from collections.abc import Iterator

from consnap_agent.errors import Unreadable
from consnap_agent.files import paths
from consnap_agent.files.appliance import Appliance
from consnap_agent.files.tree import REMEDY, Entry
from consnap_agent.units import MIB

_PIECE = 2 * MIB
_PAGE = 1000
_TYPES = {"file": tarfile.REGTYPE, "folder": tarfile.DIRTYPE, "link": tarfile.SYMTYPE}


def _broken(path: bytes) -> Unreadable:
    return Unreadable(f"the point's file system is broken at {paths.quoted(path)}; {REMEDY}")


def contents(appliance: Appliance, file: Entry) -> Iterator[bytes]:
    offset = 0
    while offset < file.stat.size:
        size = min(_PIECE, file.stat.size - offset)
        with appliance.looking() as tree:
            piece = tree.read(file.path, offset, size)
        if not 0 < len(piece) <= size:
            raise _broken(file.path)
        offset += len(piece)
        yield piece


def _children(appliance: Appliance, folder: Entry) -> Iterator[Entry]:
    after = b""
    while True:
        with appliance.looking() as tree:
            page = tree.page(folder.path, after, _PAGE)
        yield from page
        if len(page) < _PAGE:
            return
        after = posixpath.basename(page[-1].path)


def _walk(appliance: Appliance, top: Entry) -> Iterator[Entry]:
    """A folder comes before what it holds."""
    pending = [iter([top])]
    while pending:
        if not (entry := next(pending[-1], None)):
            pending.pop()
            continue
        # Folders that hold themselves would never end.
        if len(entry.path) > paths.MAX_PATH or (entry.problem and entry.type != "folder"):
            raise _broken(entry.path[:200])
        yield entry
        if entry.type == "folder" and not entry.problem:
            pending.append(_children(appliance, entry))


def _header(entry: Entry, name: bytes) -> bytes:
    header = tarfile.TarInfo(name.decode(errors="surrogateescape"))
    header.type, header.mode = _TYPES[entry.type], entry.stat.mode & 0o777
    header.size = entry.stat.size if entry.type == "file" else 0
    header.uid, header.gid = entry.stat.uid % 2**32, entry.stat.gid % 2**32
    header.mtime = entry.modified_at // 10**9
    header.linkname = (entry.target or b"").decode(errors="surrogateescape")
    return header.tobuf(tarfile.GNU_FORMAT, "utf-8")


def tar(appliance: Appliance, top: Entry, name: bytes) -> Iterator[bytes]:
    """Devices, sockets and named pipes are left out, as are the set-id bits."""
    for entry in _walk(appliance, top):
        if entry.type in _TYPES:
            below = paths.parts(entry.path)[len(paths.parts(top.path)) :]
            yield _header(entry, b"/".join([name, *below]))
        if entry.type == "file":
            yield from contents(appliance, entry)
            yield bytes(-entry.stat.size % tarfile.BLOCKSIZE)
    yield bytes(2 * tarfile.BLOCKSIZE)
