"""What every engine offers."""

import abc
import dataclasses
from collections.abc import Iterable, Iterator

from consnap_agent.conf import Settings
from consnap_agent.machine import Bytes, EpochId, Indexes, Instant, Region, Shape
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

    @property
    def size(self) -> int:
        return int(self.runs[:, 1].sum()) * self.region.unit_size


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


@dataclasses.dataclass(frozen=True)
class EngineState:
    instance: int
    # The token of the latest rewind to begin, and whether it has yet to finish
    rewind: int
    half_rewound: bool


class Engine(abc.ABC):
    """Captures one VM. The constructor attaches, or raises Unsupported and changes nothing."""

    @abc.abstractmethod
    def __init__(self, monitor: Monitor, settings: Settings) -> None: ...

    @abc.abstractmethod
    def capture(
        self, base: EpochId | None, *, carry: bool = False, stay_paused: bool = False
    ) -> Iterator[Event]:
        """Run one epoch: an Instant, what differs from `base`, then an End.

        An abandoned epoch may be an End alone. With `carry`, the caller still holds what
        abandoned epochs have delivered since `base`. A caller that stops early must close.
        """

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
        """Begin a rewind of a stopped guest, which cannot run again until a `load` succeeds."""

    @abc.abstractmethod
    def load(self, changes: Iterable[Data | Zeroes], devices: bytes, *, resume: bool) -> None:
        """Finish a rewind, after a `reset` and an epoch, or raise RewindFailed."""

    @abc.abstractmethod
    def close(self) -> None:
        """Detach, and leave the VM as if it had never been protected."""
