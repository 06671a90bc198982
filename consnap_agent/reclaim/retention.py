"""Multi-granularity retention: which points a history keeps."""

import dataclasses
import itertools
import re
from typing import Self

import numpy as np
import numpy.typing as npt

from consnap_agent import units
from consnap_agent.errors import InvalidValue
from consnap_agent.store.records import Records

Mask = npt.NDArray[np.bool_]

MAX_TIERS = 16
FOREVER = 2**62
_EXAMPLE = "write tiers of granularity:age, such as all:10m,1s:1h,1m:1d"


@dataclasses.dataclass(frozen=True, order=True)
class Tier:
    """One point for each `granularity` (0 for all), until they are `horizon` old."""

    granularity: int
    horizon: int
    text: str = dataclasses.field(compare=False)

    @classmethod
    def parse(cls, text: str) -> Self:
        parts = [part.strip() for part in text.split(":")]
        if len(parts) != 2:
            raise InvalidValue(f"{text!r} is not a tier; {_EXAMPLE}")
        every, until = parts
        granularity = 0 if every.lower() == "all" else units.parse_duration(every)
        horizon = FOREVER if until.lower() == "forever" else units.parse_duration(until)
        if not horizon or (every.lower() != "all" and granularity < units.MILLISECOND):
            raise InvalidValue(f"the tier {text!r} keeps nothing; {_EXAMPLE}")
        if granularity > horizon:
            raise InvalidValue(
                f"the tier {text!r} ends before its first {every} is over; did you mean "
                f"{until}:{every}?"
            )
        return cls(granularity, horizon, f"{every}:{until}")

    def wants(self, points: Records) -> Mask:
        """`points` are in order. Age counts from the newest, on the history's clock."""
        ages = points["clock"][-1] - points["clock"]
        if not self.granularity:
            return np.asarray(ages <= self.horizon)

        buckets, within = np.divmod(points["taken_at"], self.granularity)
        # After a step of the wall clock, the same bucket may come round again.
        steps = points["clock"] - points["taken_at"]
        order = np.lexsort((buckets, steps))
        first = np.zeros(len(points), np.bool_)
        first[order] = np.r_[True, (np.diff(buckets[order]) != 0) | (np.diff(steps[order]) != 0)]
        # A bucket expires as a whole. If its first point went sooner, the second would take its
        # place, and what is kept would depend on how often reclamation runs.
        return np.asarray(first & (ages - (self.granularity - 1 - within) <= self.horizon))


@dataclasses.dataclass(frozen=True)
class Retention:
    """Tiers from fine to coarse. A point stays while any of them wants it."""

    tiers: tuple[Tier, ...]

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            parts = [part.strip() for part in re.split("[,;]", units.tidy(text))]
            tiers = sorted(Tier.parse(part) for part in parts if part)
            if not tiers:
                raise InvalidValue(f"it is empty, and would keep no history; {_EXAMPLE}")
            if len(tiers) > MAX_TIERS:
                raise InvalidValue(f"it has more than {MAX_TIERS} tiers; use fewer")
            for fine, coarse in itertools.pairwise(tiers):
                if fine.granularity == coarse.granularity or fine.horizon >= coarse.horizon:
                    raise InvalidValue(
                        f"the tiers {fine.text!r} and {coarse.text!r} contradict each other; "
                        "each tier must be both coarser and longer than the one before"
                    )
        except InvalidValue as error:
            raise InvalidValue(f"retention: {error}") from None
        return cls(tuple(tiers))

    def __str__(self) -> str:
        return ",".join(tier.text for tier in self.tiers)

    def aged(self, age: int) -> Self:
        """For a store whose history has gone on elsewhere for `age` since its newest point."""
        return type(self)(
            tuple(dataclasses.replace(t, horizon=t.horizon - age) for t in self.tiers)
        )

    def tier_of(self, points: Records) -> npt.NDArray[np.int8]:
        """Return the index of the finest tier that wants each point, or -1."""
        found = np.full(len(points), -1, np.int8)
        if len(points):
            for index, tier in reversed(list(enumerate(self.tiers))):
                found[tier.wants(points)] = index
        return found
