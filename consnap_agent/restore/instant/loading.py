"""What an instant load writes at once, and what it leaves to the fill."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from consnap_agent.engines.base import Absent, Data, Engine, Zeroes
from consnap_agent.machine import Indexes, Region, Shape
from consnap_agent.restore import compatibility, fitting
from consnap_agent.store.lookup import PointReader

# Emptying a run of pages is a system call in the pause, and splits a huge page.
_MAX_RAM_RUNS = 256


def widened(region: Region, runs: Indexes) -> Indexes:
    """Close the narrowest spaces between runs of pages, until few runs are left."""
    if region.kind != "ram" or len(runs) <= _MAX_RAM_RUNS:
        return runs
    firsts, stops = runs[:, 0], runs.sum(axis=1)
    spaces = firsts[1:] - stops[:-1]
    kept = np.sort(np.argpartition(spaces, 1 - _MAX_RAM_RUNS)[1 - _MAX_RAM_RUNS :])
    firsts, stops = firsts[np.r_[0, kept + 1]], stops[np.r_[kept, -1]]
    return np.stack([firsts, stops - firsts], 1)


def _whole(reader: PointReader, source: Region, target: Region) -> Iterator[Data | Zeroes]:
    entries = reader.entries(source)
    units = reader.units(source, entries)
    firsts, stops = np.r_[0, units + 1], np.r_[units, target.units]
    yield Zeroes(target, np.stack([firsts, stops - firsts], 1)[stops > firsts])
    for numbers, rows in reader.rows(source, entries):
        yield Data(target, numbers, rows)


def fitted(reader: PointReader, present: Shape, disk_names: Mapping[str, str]) -> Shape:
    """Raises Incompatible if the point does not fit the VM."""
    shape = fitting.fitted_shape(reader.shape, present, disk_names)
    compatibility.check(reader.point, shape, present)
    return shape


def overwrite(
    engine: Engine,
    reader: PointReader,
    shape: Shape,
    disk_names: Mapping[str, str],
    following: Collection[Region],
) -> None:
    """Load the point without a look at what the VM holds, and leave the guest paused.

    `shape` is the fitted one. Read-only disks must be the point's already.
    """
    sources = {
        (
            each.kind,
            disk_names.get(each.name, each.name) if each.kind == "disk" else each.name,
        ): each
        for each in reader.shape.regions
    }
    written = [r for r in shape.regions if r.kind != "devices" and not r.read_only]

    def changes() -> Iterator[Data | Zeroes | Absent]:
        for region in written:
            if region in following:
                yield Absent(region, np.array([[0, region.units]]))
            else:
                yield from _whole(reader, sources[region.kind, region.name], region)

    engine.load_instantly(changes(), reader.devices(), resume=False)
