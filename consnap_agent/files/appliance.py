"""The throw-away VM that reads a point's file systems. It has no network, and only those disks."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from consnap_agent.errors import Cause, ConSnapError, Unreadable
from consnap_agent.files import guestfs, mounting, paths, volumes
from consnap_agent.files.guestfs import Failure, Guestfs
from consnap_agent.files.tree import REMEDY, Tree
from consnap_agent.nbd import server
from consnap_agent.nbd.disks import OverlaidDisks
from consnap_agent.restore.export import naming_damage
from consnap_agent.store.lookup import PointReader

MEMORY_MIB = 768
# A hostile file system can make its kernel hang.
STALL_SECONDS = 300
_SANDBOX = "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny"


def check_host() -> None:
    guestfs.check_installed()
    server.program()


class Appliance:
    """It lasts only as long as the thread that has made it. `folder` is for its own files."""

    def __init__(self, reader: PointReader, folder: Path) -> None:
        self._layout = volumes.disks_of(reader.shape)
        self._lock = threading.Lock()
        self._failures: list[Exception] = []
        self._tree: Tree | None = None
        self.has_ended = False
        if not self._layout:
            raise Unreadable(f"point {reader.point.id} has no disks; choose another")
        with contextlib.ExitStack() as stack:
            self.disks = stack.enter_context(contextlib.closing(OverlaidDisks(reader)))
            stack.enter_context(server.serving(self.disks, folder / "nbd", self._failures.append))
            self._guestfs = stack.enter_context(contextlib.closing(Guestfs()))
            self._launch(folder)
            stack.enter_context(self._watching())
            self._resources = stack.pop_all()

    def _launch(self, folder: Path) -> None:
        do = self._guestfs.do
        try:
            if not os.environ.get("LIBGUESTFS_BACKEND"):
                do("set_backend", "direct")
                do("config", "-sandbox", _SANDBOX)
            do("set_network", 0)
            do("set_autosync", 0)
            do("set_memsize", MEMORY_MIB)
            do("set_tmpdir", str(folder))
            for disk in self._layout:
                self._guestfs.add_nbd_drive(str(folder / "nbd"), disk.id)
            do("launch")
        except Failure as error:
            raise ConSnapError(
                f"libguestfs cannot start its appliance ({str(error).splitlines()[0]:.200}); "
                "`libguestfs-test-tool` shows why",
                cause=Cause.NO_FILE_ACCESS,
            ) from None

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        is_over, qemu = threading.Event(), None
        # Another backend than QEMU itself has none.
        with contextlib.suppress(Failure):
            qemu = os.pidfd_open(self._guestfs.do("get_pid"))

        def watch() -> None:
            while not is_over.wait(1):
                if (since := self._guestfs.busy_since) and time.monotonic() > since + STALL_SECONDS:
                    break
            if qemu is not None:
                with contextlib.suppress(ProcessLookupError):
                    signal.pidfd_send_signal(qemu, signal.SIGKILL)
                os.close(qemu)

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            yield
        finally:
            is_over.set()
            watcher.join()

    def _explain(self, error: Failure | Unreadable) -> Exception:
        try:
            self._guestfs.do("ping_daemon")
        except Failure:
            self.has_ended = True
            return Unreadable(f"the appliance has crashed or hung on the point's disks; {REMEDY}")
        if isinstance(error, Unreadable):
            return error
        cause = os.strerror(error.errno) if error.errno else paths.shown(str(error).encode()[:200])
        return Unreadable(f"the point's file system is broken ({cause}); {REMEDY}")

    def _check_store(self) -> None:
        """A kernel passes over some blocks that it cannot read, and so lists too little."""
        if self._failures:
            first, self._failures[:] = self._failures[0], []
            with naming_damage(self.disks.reader.point):
                raise first

    @contextlib.contextmanager
    def looking(self) -> Iterator[Tree]:
        """Threads take turns."""
        with self._lock:
            try:
                if not self._tree:
                    tree = mounting.mount_all(self._guestfs, self._layout)
                    if tree.warnings(b"/"):
                        self._check_store()
                    self._tree, self._failures[:] = tree, []
                yield self._tree
            except (Failure, Unreadable) as error:
                self._check_store()
                raise self._explain(error) from None
            finally:
                if self._failures and self._tree:
                    self._tree.forget()
                self._check_store()

    def _partition_tables(self) -> list[bytes | None]:
        """Each disk's MBR and GPT header, or None if logical partitions lie elsewhere."""
        starts = [self.disks.read(disk.id, 0, 1024) for disk in self._layout]
        return [None if volumes.EXTENDED & set(each[450:510:16]) else each for each in starts]

    def switch(self, reader: PointReader) -> bool:
        """Go on to another point. Return False if that takes a new appliance."""
        do, strings = self._guestfs.do, self._guestfs.strings
        if self.has_ended or volumes.disks_of(reader.shape) != self._layout:
            return False
        if reader.shape.of_kind("disk") != list(self.disks.regions.values()):
            return False
        with self._lock:
            try:
                if strings("list_md_devices"):
                    return False
                self._tree, tables = None, self._partition_tables()
                do("umount_all")
                if strings("list_dm_devices"):
                    do("vg_activate_all", 0)
                self.disks.switch(reader)
                disks = strings("list_devices")
                for device in disks + strings("list_partitions"):
                    do("blockdev_flushbufs", device)
                # That sets udev to work, which takes longer than all the rest.
                for device, old, new in zip(disks, tables, self._partition_tables(), strict=True):
                    if old != new or old is None:
                        do("blockdev_rereadpt", device)
            except Failure:
                return False
        return True

    def close(self) -> None:
        self._resources.close()
