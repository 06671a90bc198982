"""What every engine offers."""

import abc
import dataclasses
import enum
from collections.abc import Iterable, Iterator
from typing import ClassVar, Self

import numpy as np

from consnap_agent.conf import Settings
from consnap_agent.errors import NoEngine
from consnap_agent.machine import (
    PAGE_SIZE,
    Bytes,
    EpochId,
    Indexes,
    Instant,
    Region,
    Shape,
    units_of_runs,
)
from consnap_agent.monitors.base import Monitor


@dataclasses.dataclass(frozen=True)
class Data:
    """Distinct units, one to a row. The rows are valid only until the next event."""

    region: Region
    units: Indexes
    rows: Bytes

    @property
    def size(self) -> int:
        return self.rows.nbytes


@dataclasses.dataclass(frozen=True)
class Zeroes:
    """Units that hold only zeroes, as rows of (first, count)."""

    region: Region
    runs: Indexes

    @classmethod
    def of(cls, region: Region, units: Indexes) -> Self:
        """From one or more units in ascending order."""
        starts = np.flatnonzero(np.r_[True, np.diff(units) != 1])
        return cls(region, np.c_[units[starts], np.diff(np.r_[starts, len(units)])])

    @property
    def units(self) -> Indexes:
        return units_of_runs(self.runs)

    @property
    def size(self) -> int:
        return int(self.runs[:, 1].sum()) * self.region.unit_size


@dataclasses.dataclass(frozen=True)
class Absent:
    """Units that a load leaves to a fill, as rows of (first, count)."""

    region: Region
    runs: Indexes

    @property
    def size(self) -> int:
        return int(self.runs[:, 1].sum()) * self.region.unit_size


@dataclasses.dataclass(frozen=True)
class Patches:
    """Parts of a disk's clusters, whose other blocks are as the caller has them.

    A block has the size of a page. `blocks` numbers them through the disk, in ascending order.
    The rows are valid only until the next event.
    """

    region: Region
    blocks: Indexes
    rows: Bytes

    @property
    def units(self) -> Indexes:
        return np.unique(self.blocks // (self.region.unit_size // PAGE_SIZE))

    @property
    def size(self) -> int:
        return self.rows.nbytes


@dataclasses.dataclass(frozen=True)
class End:
    """Unless the outcome is `complete`, the epoch was abandoned and is no point."""

    outcome: str
    reason: str
    counters: dict[str, int]


@dataclasses.dataclass(frozen=True)
class Quiet:
    """Nothing has come for a moment: the caller's chance to report progress, or to give up."""


Event = Instant | Data | Zeroes | End | Quiet
# Only for a caller that has asked for patches
FineEvent = Event | Patches


@dataclasses.dataclass(frozen=True)
class EngineState:
    instance: int
    # The token of the latest rewind to begin, and whether it has yet to finish
    rewind: int
    half_rewound: bool
    # The name of the latest fill, and whether that is armed, running or stuck
    fill: int = 0
    fill_state: str = "none"


class Ability(enum.StrEnum):
    """What not every engine can do."""

    FREQUENT = "points many times a second"
    # No events, no drift of the guest's clock, and no migration or block job that has to wait
    UNNOTICED = "pauses too short to notice"
    # Without it, `describe`, `reset`, `load` and `stay_paused` are for a guest that has not run.
    REWIND = "rewinds without a restart"


class Engine(abc.ABC):
    """Captures one VM. The constructor attaches, or raises Unsupported and changes nothing."""

    name: ClassVar[str]
    abilities: ClassVar[frozenset[Ability]]

    @abc.abstractmethod
    def __init__(self, monitor: Monitor, settings: Settings) -> None: ...

    @abc.abstractmethod
    def choose_interval(self, wanted: int | None) -> int:
        """Return it, or the engine's default. Raise Unsupported if the engine cannot hold it."""

    @abc.abstractmethod
    def capture(
        self, base: EpochId | None, *, carry: bool = False, stay_paused: bool = False
    ) -> Iterator[Event]:
        """Run one epoch: an Instant, at least what differs from `base`, then an End.

        An abandoned epoch may be an End alone. With `carry`, the caller still holds what
        abandoned epochs have delivered since `base`. A caller that stops early must close.
        """

    def capture_finely(
        self,
        base: EpochId | None,
        *,
        carry: bool = False,
        stay_paused: bool = False,
        paced: bool = False,
    ) -> Iterator[FineEvent]:
        """As `capture`, but a cluster of which little has changed may come as Patches.

        An event may hold several MiB, unless the caller means to pace the epoch.
        """
        return self.capture(base, carry=carry, stay_paused=stay_paused)

    @abc.abstractmethod
    def suspend(self, duration: int) -> None:
        """Hold back the active save thread, but not what the guest's writes save."""

    @abc.abstractmethod
    def describe(self) -> Shape:
        """Return the VM's shape, less what only a point has. Changes nothing."""

    @abc.abstractmethod
    def state(self) -> EngineState: ...

    @abc.abstractmethod
    def reset(self, token: int) -> None:
        """Begin a rewind of a stopped guest, which must not run until a `load` succeeds."""

    @abc.abstractmethod
    def load(self, changes: Iterable[Data | Zeroes], devices: bytes, *, resume: bool) -> None:
        """Finish a rewind, after a `reset` and an epoch, or raise RewindFailed."""

    def arm_fill(self, name: int) -> set[Region]:
        """Optional: prepare `load_instantly`, and return the regions that can follow the guest."""
        raise NoEngine(
            "an instant restore needs the patched QEMU of this release; restart the VM on that, "
            "or restore the plain way"
        )

    def disarm_fill(self) -> None:  # noqa: B027
        """Call off a fill that has not begun."""

    def load_instantly(
        self, changes: Iterable[Data | Zeroes | Absent], devices: bytes, *, resume: bool
    ) -> None:
        """As `load`, but it begins the armed fill, which someone must be serving.

        The VM as it is loaded is then epoch 0 of the series with the fill's name.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def close(self) -> None:
        """Detach, and leave the VM as if it had never been protected."""

    def leave(self, linger: int) -> None:
        """As `close`, but changes may stay tracked for so long, for an agent that comes back."""
        self.close()
