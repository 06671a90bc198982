"""What engines and the store both need to know of a VM."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self

import numpy as np
import numpy.typing as npt

from consnap_agent.errors import Unsupported
from consnap_agent.units import KIB, MIB, format_size

Bytes = npt.NDArray[np.uint8]
Indexes = npt.NDArray[np.int64]

PAGE_SIZE = 4 * KIB
CLUSTER_SIZE = 64 * KIB
MAX_DEVICE_STATE = 256 * MIB
MAX_REGIONS = 1024
# For store format 1, engine protocol 1 and the stock engine: 512 GiB of RAM, or 8 TiB of disks
MAX_UNITS = 2**27
# For the later ones, whose cost follows the units in use: 12 TiB of RAM, or 192 TiB of disks
MAX_SPARSE_UNITS = 3 * 2**30
# All that an x86-64 processor can address
_MAX_RAM = 2**52

# A disk's name becomes a file's, and a RAM block's goes into a migration stream.
_NAMES = {"disk": r"[\w#][\w#.-]{0,199}", "ram": r"[ -~]{1,255}", "devices": "devices"}


def units_of_runs(runs: Indexes) -> Indexes:
    """From rows of (first, count)."""
    firsts, counts = runs.T
    skipped = np.repeat(firsts - np.cumsum(counts) + counts, counts)
    return np.asarray(skipped + np.arange(counts.sum()))


@dataclasses.dataclass(frozen=True)
class Region:
    """A RAM block, a disk or the devices' state, cut into units (pages or clusters)."""

    kind: Literal["ram", "disk", "devices"]
    name: str
    size: int
    unit_size: int
    read_only: bool = False

    def __post_init__(self) -> None:
        if not (
            self.kind in _NAMES
            and re.fullmatch(_NAMES[self.kind], self.name, re.ASCII)
            and type(self.size) is type(self.unit_size) is int
            and self.size > 0
            and self.unit_size in (PAGE_SIZE << shift for shift in range(9))
            and (self.kind == "disk" or (self.unit_size, self.size % PAGE_SIZE) == (PAGE_SIZE, 0))
            and (self.kind == "disk" or self.size <= _MAX_RAM)
        ):
            raise ValueError(f"invalid region {self.name!r:.80}")

    @property
    def units(self) -> int:
        return -(-self.size // self.unit_size)


# The state's length varies from point to point; a roomy, sparse region absorbs that.
DEVICES = Region("devices", "devices", MAX_DEVICE_STATE, PAGE_SIZE)


class TooLarge(Unsupported, ValueError):
    """The VM is sound, but more than a store can hold."""

    @classmethod
    def of_devices(cls) -> Self:
        return cls(
            f"cannot protect this VM: its devices have over {MAX_DEVICE_STATE // MIB} MiB of "
            "state, which is the limit; give it fewer or smaller virtio-gpu screens"
        )


def excess(regions: Sequence[Region], max_units: int = MAX_UNITS) -> str | None:
    """Return the cause and the remedy, if this RAM and these disks are beyond the limits."""
    if len(regions) >= MAX_REGIONS:
        return (
            f"it has {len(regions)} RAM blocks and disks, and the limit is {MAX_REGIONS - 1}; "
            "detach some disks"
        )
    room = max_units - DEVICES.units
    if sum(region.units for region in regions) <= room:
        return None
    ram = sum(region.size for region in regions if region.kind == "ram")
    disks = [region for region in regions if region.kind == "disk"]
    if not disks or ram // PAGE_SIZE >= room:
        return (
            f"it has {format_size(ram)} of RAM, and the limit is {format_size(room * PAGE_SIZE)}, "
            "less a sixteenth of its disks' size; give it less RAM"
        )
    total, limit = sum(disk.size for disk in disks), (room - ram // PAGE_SIZE) * CLUSTER_SIZE
    return (
        f"its disks are too large: they have {format_size(total)} ({total} bytes), used or not, "
        f"and beside its RAM the limit is {format_size(limit)} ({limit} bytes); detach or shrink "
        f"a disk, of which {max(disks, key=lambda disk: disk.size).name!r} is the largest"
    )


@dataclasses.dataclass(frozen=True)
class Shape:
    """All that a restore needs beside the bytes. It seldom changes between points."""

    machine: str
    qemu_version: str
    regions: tuple[Region, ...]
    preamble: bytes
    section_footers: bool
    # Empty if the engine cannot tell
    devices: tuple[str, ...] = ()
    domain_xml: str | None = None

    def __post_init__(self) -> None:
        if len({(region.kind, region.name) for region in self.regions}) < len(self.regions):
            raise ValueError("two regions have one name")
        if DEVICES not in self.regions:
            raise ValueError("no region holds the devices")
        if found := self.excess(MAX_SPARSE_UNITS):
            raise TooLarge(f"cannot protect this VM: {found}")

    def excess(self, max_units: int) -> str | None:
        return excess([region for region in self.regions if region != DEVICES], max_units)

    @classmethod
    def of(cls, regions: Iterable[Region], **fields: Any) -> Self:
        """The order in which QEMU happens to list its RAM and disks is no part of a shape."""
        ordered = sorted(regions, key=lambda region: (region.kind, region.name))
        return cls(regions=(*ordered, DEVICES), **fields)

    @functools.cached_property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(region.units for region in self.regions)]

    @property
    def units(self) -> int:
        return self._starts[-1]

    @functools.cached_property
    def spans(self) -> dict[Region, slice]:
        """Where each region lies when the units of all are numbered through."""
        return dict(zip(self.regions, map(slice, self._starts, self._starts[1:]), strict=True))

    def of_kind(self, kind: str) -> list[Region]:
        return [region for region in self.regions if region.kind == kind]

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"preamble": self.preamble.hex()}

    @classmethod
    def from_json(cls, value: dict[str, Any]) -> Self:
        parsed: dict[str, Any] = {
            "regions": tuple(Region(**region) for region in value["regions"]),
            "preamble": bytes.fromhex(value["preamble"]),
            "devices": tuple(value["devices"]),
        }
        return cls(**value | parsed)


@dataclasses.dataclass(frozen=True)
class Identity:
    """Which VM this is, as far as its QEMU was told."""

    uuid: str | None = None
    name: str | None = None

    def matches(self, other: Self) -> bool:
        if self.uuid or other.uuid:
            return self.uuid == other.uuid
        return self.name == other.name

    def __str__(self) -> str:
        parts = [repr(self.name) if self.name else "", f"({self.uuid})" if self.uuid else ""]
        return " ".join(filter(None, parts)) or "(no name or UUID)"


@dataclasses.dataclass(frozen=True)
class EpochId:
    """An engine's name for an epoch. Given back, it lets the engine go on from there."""

    series: int
    number: int


@dataclasses.dataclass(frozen=True)
class Instant:
    """A frozen instant, whose pages and clusters are still to come."""

    epoch: EpochId
    shape: Shape
    taken_at: int
    pause: int
    run_state: str
    devices: bytes
    pending_bytes: int
