"""Mounting a point's file systems where the guest's fstab has them."""

import contextlib
import dataclasses
import functools
import itertools
import posixpath
import re
from collections.abc import Iterator, Sequence

from consnap_agent.errors import NoSuchFile, Unreadable
from consnap_agent.files import paths, volumes
from consnap_agent.files.guestfs import Failure, Guestfs
from consnap_agent.files.tree import REMEDY, Mount, Tree
from consnap_agent.files.volumes import Disk, Volume

# Where those go that the fstab does not name
OTHERS = b"/@volumes"
_MAX_FSTAB = 2**16
_MAX_SUBVOLUMES = 16
_LOCAL_SOURCE = re.compile("/dev/|(PART)?(UUID|LABEL)=")
_IGNORING_CASE = ("ntfs", "vfat", "exfat")


@dataclasses.dataclass(frozen=True)
class _Line:
    source: str
    folder: bytes
    options: list[str]

    @property
    def subvolume(self) -> str:
        return ",".join(each for each in self.options if re.match("subvol(id)?=", each))


def _lines(fstab: bytes) -> Iterator[_Line]:
    for line in fstab.splitlines():
        fields = [
            re.sub(rb"\\([0-3][0-7]{2})", lambda found: bytes([int(found[1], 8)]), field)
            for field in line.split()
        ]
        if len(fields) >= 3 and not fields[0].startswith(b"#") and fields[1].startswith(b"/"):
            source, _, _, options, *_ = (f.decode(errors="surrogateescape") for f in [*fields, b""])
            yield _Line(source, b"/" + b"/".join(paths.parts(fields[1])), options.split(","))


class _Mounter:
    def __init__(self, guestfs: Guestfs, disks: Sequence[Disk]) -> None:
        self._guestfs, self._disks = guestfs, list(disks)
        self._volumes = volumes.find(guestfs, disks)
        self._places = (b"/%d" % number for number in itertools.count())
        self._mount = functools.cache(self._mount_anew)
        self._used: list[Volume] = []

    def _mount_anew(self, device: bytes, subvolume: str) -> Mount:
        volume = next(each for each in self._volumes if each.device == device)
        if volume.is_encrypted:
            return Mount(problem=f"{volume.name} is encrypted")
        if not volume.kind:
            return Mount(problem=f"{volume.name} has no known file system")
        # Two copies of one volume may be attached.
        options = filter(None, ["ro", subvolume, "nouuid" if volume.kind == "xfs" else ""])
        place = next(self._places)
        with contextlib.suppress(Failure):
            self._guestfs.do("mkmountpoint", place)
        try:
            self._guestfs.do("mount_options", ",".join(options), device, place)
        except Failure:
            kind = paths.shown(volume.kind.encode(errors="surrogateescape"))
            return Mount(problem=f"the {kind} on {volume.name} is broken or not supported here")
        return Mount(place, ignores_case=volume.kind in _IGNORING_CASE)

    def _tree_at(self, mount: Mount) -> Tree:
        tree = Tree(self._guestfs)
        tree.mounts[b"/"] = mount
        return tree

    def _fstab(self, mount: Mount) -> list[_Line] | None:
        """An operating system without one has an empty one."""
        tree = self._tree_at(mount)
        with contextlib.suppress(NoSuchFile, Failure):
            if (found := tree.find(b"/etc/fstab")).type == "file":
                return list(_lines(tree.read(found.path, 0, _MAX_FSTAB)))
        with contextlib.suppress(NoSuchFile, Failure):
            tree.find(b"/Windows/System32" if mount.ignores_case else b"/etc/os-release")
            return []
        return None

    def _possible_roots(self) -> Iterator[tuple[Volume, Mount]]:
        for volume in self._volumes:
            if (mount := self._mount(volume.device, "")).problem:
                continue
            yield volume, mount
            if volume.kind == "btrfs":
                for entry in self._tree_at(mount).page(b"/", b"", _MAX_SUBVOLUMES):
                    if entry.type == "folder":
                        yield volume, Mount(mount.place + entry.path)

    def _root(self) -> tuple[Volume, Mount, list[_Line]]:
        """The first that has an operating system, or else the first."""
        first = None
        for volume, mount in self._possible_roots():
            first = first or (volume, mount)
            if (fstab := self._fstab(mount)) is not None:
                own = next((line.subvolume for line in fstab if line.folder == b"/"), "")
                # What was found may be a snapshot of it.
                if own and not (named := self._mount(volume.device, own)).problem:
                    return volume, named, self._fstab(named) or fstab
                return volume, mount, fstab
        if not first:
            problems = [self._mount(each.device, "").problem for each in self._volumes]
            found = ", ".join(problems) or "its disks have no file system"
            raise Unreadable(f"the point's files cannot be read: {found}; {REMEDY}")
        return *first, []

    def _for_line(self, tree: Tree, line: _Line) -> Mount | None:
        if {"bind", "rbind"} & set(line.options):
            return tree.mount_of(tree.find(line.source.encode(errors="surrogateescape")).path)
        if not _LOCAL_SOURCE.match(line.source):
            return None
        if found := volumes.named(self._volumes, line.source, self._disks):
            self._used.append(found[0])
            return self._mount(found[0].device, line.subvolume if found[0].kind == "btrfs" else "")
        source = paths.shown(line.source.encode(errors="surrogateescape"))
        if line.source.startswith("/dev/mapper/") and any(v.is_encrypted for v in self._volumes):
            return Mount(problem=f"it is on {source}, which is encrypted")
        if {"nofail", "noauto"} & set(line.options):
            return None
        return Mount(problem=f"it is on {source}, which the point does not have")

    def tree(self) -> Tree:
        root, mount, fstab = self._root()
        tree = self._tree_at(mount)
        self._used.append(root)
        # Without libvirt's targets, the order is a guess.
        self._disks.sort(key=lambda disk: not disk.target and disk != root.disk)
        for line in fstab:
            with contextlib.suppress(NoSuchFile, Unreadable, Failure):
                if line.folder != b"/" and (found := self._for_line(tree, line)):
                    folder = line.folder
                    with contextlib.suppress(NoSuchFile, Unreadable):
                        folder = tree.find(folder).path
                    tree.mounts.setdefault(folder, found)
        for volume in self._volumes:
            if volume not in self._used:
                folder = posixpath.join(OTHERS, paths.parse(volume.name)[1:])
                tree.mounts[folder] = self._mount(volume.device, "")
        tree.forget()
        return tree


def mount_all(guestfs: Guestfs, disks: Sequence[Disk]) -> Tree:
    """Raises Unreadable unless there is a file system that can be read."""
    return _Mounter(guestfs, disks).tree()
