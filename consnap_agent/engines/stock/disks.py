"""The guest's disks, and copying what has changed on them since an epoch."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import xxhash

from consnap_agent.engines.base import Data, Zeroes
from consnap_agent.engines.stock import PREFIX, jobs
from consnap_agent.engines.stock.spool import Spool, SpoolFile
from consnap_agent.formats import qcow2, qcow2_reader
from consnap_agent.machine import CLUSTER_SIZE, EpochId, Region
from consnap_agent.monitors.base import Monitor
from consnap_agent.units import GIB, MIB

# For what the guest writes between the estimate and the instant
_SLACK = 16 * MIB
_VAST_HOLES = 32 * GIB
_MIRROR_BUFFER = 64 * MIB


@dataclasses.dataclass(frozen=True)
class Disk:
    region: Region
    node: str
    # The QOM path or id of its device
    device: str
    # Bytes that its images are known to hold, and that each of its bitmaps has as dirty
    allocated: int = dataclasses.field(compare=False)
    bitmaps: dict[str, int] = dataclasses.field(compare=False)

    @property
    def is_flash(self) -> bool:
        return self.device.startswith("/machine/system.flash")

    def bitmap(self, epoch: EpochId) -> str:
        """What has changed since then. A disk that is resized or renamed has no such bitmap."""
        region = xxhash.xxh3_64_hexdigest(repr(self.region).encode())
        return f"{PREFIX}{epoch.series}-{region}"


def _name(block: dict[str, Any]) -> str:
    """As the patched engine has it: the device's id or, failing that, the drive's."""
    named = re.fullmatch(r"/machine/peripheral/([^/]+)(?:/[^/]+)?|([^/]+)", block["qdev"])
    return str(named[1] or named[2] if named else block["device"] or block["inserted"]["node-name"])


def _allocated(image: dict[str, Any]) -> int:
    """RBD and block devices do not tell. Their copies grow under `Spool.check_room`."""
    backing = _allocated(image["backing-image"]) if "backing-image" in image else 0
    return int(image.get("actual-size", 0)) + backing


def find(monitor: Monitor) -> list[Disk]:
    disks = []
    for block in monitor.execute("query-block"):
        medium = block.get("inserted")
        if block.get("qdev") and medium and (size := medium["image"]["virtual-size"]):
            region = Region("disk", _name(block), size, CLUSTER_SIZE, medium["ro"])
            bitmaps = {b.get("name", ""): b["count"] for b in medium.get("dirty-bitmaps", [])}
            allocated = min(_allocated(medium["image"]), size)
            disks.append(Disk(region, medium["node-name"], block["qdev"], allocated, bitmaps))
    return disks


def drop_bitmaps(monitor: Monitor, keep: EpochId | None = None) -> None:
    for node in jobs.nodes(monitor):
        for bitmap in node.get("dirty-bitmaps", []):
            name = bitmap.get("name", "")
            is_kept = keep and name.startswith(f"{PREFIX}{keep.series}-")
            if name.startswith(PREFIX) and not is_kept:
                place = {"node": node["node-name"], "name": name}
                monitor.execute("block-dirty-bitmap-remove", place)


class Backup:
    """Copies into the spool. QEMU copies a cluster before it lets the guest overwrite it."""

    def __init__(self, monitor: Monitor, disks: list[Disk], base: EpochId | None) -> None:
        self._monitor, self._disks = monitor, disks
        self._since = {
            disk: disk.bitmap(base) for disk in disks if base and disk.bitmap(base) in disk.bitmaps
        }
        self._whole = set(disks) - self._since.keys()
        self._files: list[SpoolFile] = []

    def _room_for(self, disk: Disk) -> int:
        data = disk.allocated if disk in self._whole else disk.bitmaps[self._since[disk]]
        return data + 8 * disk.region.units + _SLACK

    @property
    def room(self) -> int:
        return sum(map(self._room_for, self._disks))

    def prepare(self, spool: Spool) -> None:
        for index, disk in enumerate(self._disks):
            self._files.append(target := spool.take())
            qcow2.ImageWriter(target.file, disk.region.size).finish()
            target.reserve(self._room_for(disk))
            target.open_as_image(f"{PREFIX}copy{index}", detect_zeroes=True)

    def start_mirrors(self, epoch: EpochId) -> None:
        """Get ahead with the vast, thin disks. `start` then copies only their changes from now.

        A backup asks the storage about each MiB of a hole, and a mirror about a buffer's worth.
        """
        for index, disk in enumerate(self._disks):
            if disk in self._whole and disk.region.size - disk.allocated > _VAST_HOLES:
                name, self._since[disk] = f"{PREFIX}copy{index}", disk.bitmap(epoch)
                bitmap = {"node": disk.node, "name": self._since[disk], "granularity": CLUSTER_SIZE}
                self._monitor.execute("block-dirty-bitmap-add", bitmap)
                job = {"job-id": name, "device": disk.node, "target": name, "auto-dismiss": False}
                extent = {"sync": "full", "granularity": CLUSTER_SIZE, "buf-size": _MIRROR_BUFFER}
                self._monitor.execute("blockdev-mirror", job | extent)

    def start(self, epoch: EpochId) -> None:
        """Freeze all disks at this instant. Called again, it brings the copies up to date."""
        actions = []
        for index, disk in enumerate(self._disks):
            name, since = f"{PREFIX}copy{index}", self._since.get(disk)
            bitmap = {"node": disk.node, "name": disk.bitmap(epoch), "granularity": CLUSTER_SIZE}
            job = {"job-id": name, "device": disk.node, "target": name, "auto-dismiss": False}
            # The old bitmap stays as it is until the store has the point.
            changes = {"sync": "bitmap", "bitmap": since, "bitmap-mode": "never"}
            actions += [
                {"type": "block-dirty-bitmap-add", "data": bitmap},
                {"type": "blockdev-backup", "data": job | (changes if since else {"sync": "full"})},
            ]
            self._since[disk] = disk.bitmap(epoch)
        self._monitor.execute("transaction", {"actions": actions})

    def outstanding(self) -> int:
        """The bytes that the guest has written since the last `start`."""
        now = {disk: disk.bitmaps for disk in find(self._monitor)}
        return sum(now.get(disk, {}).get(since, 0) for disk, since in self._since.items())

    def read(self) -> tuple[int, Iterator[Data | Zeroes]]:
        """Once the jobs are over and the nodes closed: the size of the changes, and they."""
        found = []
        for disk, target in zip(self._disks, self._files, strict=True):
            clusters = qcow2_reader.disk(target.fd, disk.region.size)
            zeroed = clusters.runs_without_data() if disk in self._whole else clusters.zeroed_runs
            found.append((disk.region, clusters, zeroed))

        def changes() -> Iterator[Data | Zeroes]:
            for region, clusters, zeroed in found:
                if len(zeroed):
                    yield Zeroes(region, zeroed)
                for indexes, rows in clusters.data():
                    yield Data(region, indexes, rows)

        count = sum(len(c.with_data) + zeroed[:, 1].sum() for _, c, zeroed in found)
        return int(count) * CLUSTER_SIZE, changes()
