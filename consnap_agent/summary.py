"""The figures that `consnap status` reports of a history."""

import dataclasses

import numpy as np

from consnap_agent.reclaim import projection
from consnap_agent.reclaim.reclaimer import SLACK
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store.records import Records
from consnap_agent.units import MILLISECOND


@dataclasses.dataclass(frozen=True)
class Gap:
    """A time without points, which ended after `after` and no later than `before`."""

    after: int
    before: int
    length: int


@dataclasses.dataclass(frozen=True)
class Share:
    name: str
    points: int
    size: int


def gaps(points: Records) -> list[Gap]:
    times = points["taken_at"]
    return [
        Gap(int(times[row - 1]), int(times[row]), int(float(points["gap_ms"][row]) * MILLISECOND))
        for row in np.flatnonzero(points["gap_ms"]).tolist()
        if row
    ]


def shares(points: Records, retention: Retention | None) -> list[Share]:
    """Split the bytes up: the oldest point, which holds the whole VM, and then each tier."""
    sizes = points["stored_bytes"]
    found = [Share("base", len(sizes[:1]), int(sizes[:1].sum()))]
    tiers = retention.tier_of(points)[1:] if retention else np.full(len(sizes[1:]), -1)
    names = dict(enumerate(tier.text for tier in retention.tiers)) if retention else {}
    for index, name in (names | {-1: "other"}).items():
        chosen = sizes[1:][tiers == index]
        if len(chosen) or index >= 0:
            found.append(Share(name, len(chosen), int(chosen.sum())))
    return found


def projected_size(points: Records, retention: Retention) -> int | None:
    """Estimate the size once every tier is full, or return None if it has no bound."""
    live = projection.live_size(points, retention) if len(points) >= 3 else None
    return None if live is None else int(live * (1 + SLACK))
