"""A point's disks as they are exported."""

import errno
import itertools
import os
import tempfile

import numpy as np

from consnap_agent.machine import CLUSTER_SIZE
from consnap_agent.store.lookup import PointReader
from consnap_agent.units import GIB

# An offset, a size, and whether there is data
Extent = tuple[int, int, bool]

MAX_OVERLAY = GIB
_EXTENT_UNITS = 2**14


class Disks:
    """By device id."""

    is_writable = False

    def __init__(self, reader: PointReader) -> None:
        self.reader = reader
        self.regions = {region.name: region for region in reader.shape.of_kind("disk")}

    def read(self, disk: str, offset: int, size: int) -> bytes:
        return self.reader.read(self.regions[disk], offset, size)

    def write(self, disk: str, offset: int, data: bytes) -> None:
        raise OSError(errno.EPERM, "a point cannot be changed")

    def extents(self, disk: str, offset: int, size: int) -> list[Extent]:
        """They begin at or before the offset, and may end short of the size."""
        region = self.regions[disk]
        first = offset // region.unit_size
        stop = min(-(-(offset + size) // region.unit_size), first + _EXTENT_UNITS)
        has_data = np.zeros(stop - first, np.bool_)
        has_data[self.reader.units(region, self.reader.entries(region, first, stop)) - first] = True
        found = []
        changes = np.flatnonzero(np.diff(has_data)) + 1
        for start, end in itertools.pairwise([0, *changes.tolist(), len(has_data)]):
            at = (first + start) * region.unit_size
            length = min((end - start) * region.unit_size, region.size - at)
            found.append((at, length, bool(has_data[start])))
        return found


class OverlaidDisks(Disks):
    """Writes, such as a journal's replay, go to a file that has no name."""

    is_writable = True

    def __init__(self, reader: PointReader) -> None:
        super().__init__(reader)
        # What an encrypted store holds must reach no disk in clear.
        self._file = (
            open(os.memfd_create("overlay"), "r+b")  # noqa: SIM115
            if reader.history.cipher
            else tempfile.TemporaryFile()  # noqa: SIM115
        )
        self._places: dict[tuple[str, int], int] = {}

    def switch(self, reader: PointReader) -> None:
        """To another point with the same disks, without what was written."""
        self.reader, self._places = reader, {}
        self._file.truncate(0)

    def close(self) -> None:
        self._file.close()

    @staticmethod
    def _parts(offset: int, size: int) -> list[tuple[int, int, slice]]:
        """For each cluster: its number, the offset in it, and its part of the request."""
        inner = range(CLUSTER_SIZE - offset % CLUSTER_SIZE, size, CLUSTER_SIZE)
        return [
            (*divmod(offset + start, CLUSTER_SIZE), slice(start, stop))
            for start, stop in itertools.pairwise([0, *inner, size])
        ]

    def read(self, disk: str, offset: int, size: int) -> bytes:
        data = bytearray(super().read(disk, offset, size))
        for cluster, within, part in self._parts(offset, size):
            if (place := self._places.get((disk, cluster))) is not None:
                data[part] = os.pread(self._file.fileno(), part.stop - part.start, place + within)
        return bytes(data)

    def write(self, disk: str, offset: int, data: bytes) -> None:
        for cluster, within, part in self._parts(offset, len(data)):
            start = cluster * CLUSTER_SIZE
            whole = bytearray(
                self.read(disk, start, min(CLUSTER_SIZE, self.regions[disk].size - start))
            )
            whole[within : within + part.stop - part.start] = data[part]
            place = self._places.get((disk, cluster), len(self._places) * CLUSTER_SIZE)
            if place >= MAX_OVERLAY or os.pwrite(self._file.fileno(), whole, place) < len(whole):
                raise OSError(errno.ENOSPC, "there is no room to replay the journals")
            self._places[disk, cluster] = place

    def extents(self, disk: str, offset: int, size: int) -> list[Extent]:
        return [(offset, size, True)]
