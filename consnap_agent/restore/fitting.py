"""Fitting a point to disks that have grown, or that have other names."""

import dataclasses
from collections.abc import Mapping

from consnap_agent.machine import DEVICES, Region, Shape
from consnap_agent.store.state import State


def _fitted(region: Region, present: Shape, disk_names: Mapping[str, str]) -> Region:
    if region.kind != "disk":
        return region
    name = disk_names.get(region.name, region.name)
    sizes = [disk.size for disk in present.of_kind("disk") if disk.name == name]
    size = region.size if region.read_only else max([region.size, *sizes])
    return dataclasses.replace(region, name=name, size=size)


def fitted_shape(shape: Shape, present: Shape, disk_names: Mapping[str, str]) -> Shape:
    """The caller looks for any misfit that is left."""
    regions = [_fitted(region, present, disk_names) for region in shape.regions]
    if tuple(regions) == shape.regions:
        return shape
    fields = {field.name: getattr(shape, field.name) for field in dataclasses.fields(shape)}
    del fields["regions"]
    return Shape.of((region for region in regions if region != DEVICES), **fields)


def fit(
    shape: Shape, state: State, present: Shape, disk_names: Mapping[str, str]
) -> tuple[Shape, State]:
    """A disk holds zeroes beyond the end that it had."""
    if (fitted := fitted_shape(shape, present, disk_names)) is shape:
        return shape, state
    moved = State(fitted.units)
    for region, span in shape.spans.items():
        moved.copy_from(state, span, fitted.spans[_fitted(region, present, disk_names)].start)
    return fitted, moved
