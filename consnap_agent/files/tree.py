"""The guest's tree of files, put together from file systems that are mounted side by side.

Links are followed here, so that they lead where they would in the guest.
"""

import bisect
import dataclasses
import errno
import posixpath
import stat
from typing import Any

from consnap_agent import times
from consnap_agent.errors import NoSuchFile, Unreadable
from consnap_agent.files import paths
from consnap_agent.files.guestfs import Failure, Guestfs, Stat

REMEDY = "`consnap serve` gives the disks to other tools"
_MAX_LINKS = 40
_LAST_TIME = 250_000_000_000 * 10**9
_TYPES = {stat.S_IFREG: "file", stat.S_IFDIR: "folder", stat.S_IFLNK: "link"}
_MADE_UP_FOLDER = Stat(0, stat.S_IFDIR | 0o755, 0, 0, 0, 0, 0)


@dataclasses.dataclass(frozen=True)
class Mount:
    # In the appliance. Without one, `problem` says why.
    place: bytes = b""
    problem: str = ""
    ignores_case: bool = False


@dataclasses.dataclass(frozen=True)
class Entry:
    path: bytes
    stat: Stat
    target: bytes | None = None
    problem: str = ""

    @property
    def type(self) -> str:
        return _TYPES.get(stat.S_IFMT(self.stat.mode & 0xFFFF), "special")

    @property
    def modified_at(self) -> int:
        return min(max(self.stat.modified_at, 0), _LAST_TIME)

    def to_json(self) -> dict[str, Any]:
        return {
            "name": paths.shown(posixpath.basename(self.path)),
            "path": paths.shown(self.path),
            "type": self.type,
            "size": min(self.stat.size, 2**53) if self.type == "file" else None,
            "mode": f"{self.stat.mode & 0o7777:04o}",
            "uid": self.stat.uid % 2**32,
            "gid": self.stat.gid % 2**32,
            "modified_at": times.format_time(self.modified_at) if self.modified_at else None,
            "target": None if self.target is None else paths.shown(self.target),
            "problem": self.problem,
        }


class Tree:
    def __init__(self, guestfs: Guestfs) -> None:
        self._guestfs = guestfs
        self.mounts: dict[bytes, Mount] = {}
        self._listed: tuple[bytes, list[bytes]] = b"", []

    def mount_of(self, path: bytes) -> Mount:
        """Return it as if it were mounted at the path, which has no links."""
        top = max((each for each in self.mounts if paths.is_within(path, each)), key=len)
        mount, rest = self.mounts[top], paths.parts(path)[len(paths.parts(top)) :]
        return dataclasses.replace(mount, place=mount.place and b"/".join([mount.place, *rest]))

    def _leading_to_mounts(self, folder: bytes) -> set[bytes]:
        depth = len(paths.parts(folder))
        below = (paths.parts(each) for each in self.mounts if paths.is_within(each, folder))
        return {parts[depth] for parts in below if len(parts) > depth}

    def _place(self, path: bytes) -> bytes:
        if (mount := self.mount_of(path)).problem:
            raise Unreadable(f"{paths.quoted(path)} cannot be read: {mount.problem}; {REMEDY}")
        return mount.place

    def check_readable(self, entry: Entry) -> None:
        if entry.problem:
            self._place(entry.path)

    def _entry(self, path: bytes, found: Stat) -> Entry:
        if (entry := Entry(path, found)).type != "link":
            return entry
        return Entry(path, found, self._guestfs.string("readlink", self._place(path)))

    def _look(self, path: bytes) -> Entry | None:
        if path in self.mounts and self.mounts[path].problem:
            return Entry(path, _MADE_UP_FOLDER, problem=self.mounts[path].problem)
        is_needed = bool(self._leading_to_mounts(path))
        if is_needed and self.mount_of(path).problem:
            return Entry(path, _MADE_UP_FOLDER)
        try:
            entry = self._entry(path, self._guestfs.lstat(self._place(path)))
        except Failure as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG):
                raise
            entry = None
        is_hidden = is_needed and not (entry and entry.type == "folder")
        return Entry(path, _MADE_UP_FOLDER) if is_hidden else entry

    def _child(self, folder: bytes, name: bytes) -> Entry | None:
        entry = self._look(posixpath.join(folder, name))
        if not entry and self.mount_of(folder).ignores_case:
            wanted = paths.shown(name).casefold()
            for other in self._names(folder):
                if paths.shown(other).casefold() == wanted:
                    return self._look(posixpath.join(folder, other))
        return entry

    def find(self, path: bytes) -> Entry:
        """Follows every link, the last one too."""
        folder, left, links = b"/", paths.parts(path)[::-1], 0
        while left:
            if (name := left.pop()) == b"..":
                folder = posixpath.dirname(folder)
                continue
            entry = self._child(folder, name)
            if entry and entry.target is not None:
                if (links := links + 1) > _MAX_LINKS:
                    raise NoSuchFile(f"the links at {paths.quoted(path)} go in a circle")
                folder = b"/" if entry.target.startswith(b"/") else folder
                left += paths.parts(entry.target)[::-1]
            elif entry and not left:
                return entry
            elif entry and entry.type == "folder":
                folder = entry.path
            else:
                lacking = paths.quoted(posixpath.join(folder, name))
                raise NoSuchFile(
                    f"the point's disks have no {'folder ' if left else ''}{lacking}"
                    + (f", to which {paths.quoted(path)} leads" if links else "")
                    + "; list the folder above it, or try a later point if the file was new"
                )
        return self._look(folder) or Entry(folder, _MADE_UP_FOLDER)

    def _names(self, folder: bytes) -> list[bytes]:
        if self._listed[0] != folder:
            names = self._leading_to_mounts(folder)
            try:
                names.update(self._guestfs.strings("ls", self._place(folder)))
            except (Failure, Unreadable):
                if not names or self._look(folder) != Entry(folder, _MADE_UP_FOLDER):
                    raise
            self._listed = folder, sorted(filter(paths.is_name, names))
        return self._listed[1]

    def forget(self) -> None:
        self._listed = b"", []

    def page(self, folder: bytes, after: bytes, limit: int) -> list[Entry]:
        """In the order of their names' bytes."""
        names = self._names(folder)
        first, mounted = bisect.bisect_right(names, after), self._leading_to_mounts(folder)
        names = names[first : first + limit]
        plain = [name for name in names if name not in mounted]
        stats = self._guestfs.lstats(self._place(folder), plain) if plain else []
        by_name, entries = dict(zip(plain, stats, strict=False)), []
        links = [
            name for name, each in by_name.items() if each and Entry(name, each).type == "link"
        ]
        targets = self._guestfs.strings("readlinklist", self._place(folder), links) if links else []
        target_of = dict(zip(links, targets, strict=False))
        for name in names:
            path, found = posixpath.join(folder, name), by_name.get(name)
            # A link that cannot be read comes with no target.
            found = None if name in target_of and not target_of[name] else found
            entry = found and Entry(path, found, target_of.get(name))
            entry = self._look(path) if name in mounted else entry
            broken = Entry(path, Stat(0, 0, 0, 0, 0, 0, 0), problem="its file system is broken")
            entries.append(entry or broken)
        return entries

    def read(self, path: bytes, offset: int, size: int) -> bytes:
        return self._guestfs.pread(self._place(path), offset, size)

    def warnings(self, folder: bytes) -> list[str]:
        """About what a copy of the folder would lack."""
        return [
            f"{paths.quoted(path)} cannot be read: {mount.problem}"
            for path, mount in self.mounts.items()
            if mount.problem and paths.is_within(path, folder)
        ]
