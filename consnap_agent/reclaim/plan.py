"""Deciding which points stay, and why."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from consnap_agent.reclaim.retention import Mask, Retention
from consnap_agent.store import claims, fills, intent, names, pins
from consnap_agent.store.history import History
from consnap_agent.store.records import Kind, Records


def held_points(history: History) -> dict[int, str]:
    """Return the points that stay whatever the policy, each with its reason."""
    held = dict.fromkeys(history.backend.locked_numbers(names.HOLDS_LOCK), "it is being read")
    held |= {id: f"the copy at {to} goes on from it" for id, to in claims.held(history).items()}
    held |= {
        point_id: f"pinned: {pin.name}" if pin.name else "pinned"
        for point_id, pin in pins.read(history).items()
    }
    for fill in fills.read_all(history.backend):
        held |= dict.fromkeys(
            filter(None, (fill.point, fill.safety)), "an instant restore needs it"
        )
    if rewind := intent.read(history.backend):
        held |= dict.fromkeys((rewind.target, rewind.safety), "an unfinished rewind needs it")
    return held


@dataclasses.dataclass
class Plan:
    """`table` has every record, and the other arrays one element for each."""

    table: Records
    listed: Mask
    # Pinned, needed by a rewind, or the newest
    fixed: Mask
    keep: Mask
    tiers: np.ndarray[tuple[int], np.dtype[np.int8]]
    held: dict[int, str]
    retention: Retention | None
    # Points that the retention wants, but that the cap has no room for
    shed: int = 0
    # The row of the newest of those, or -1
    last_shed: int = -1

    @property
    def dropped(self) -> Mask:
        return self.listed & ~self.keep

    def fit(self, budget: int) -> int:
        """Shed the oldest points until the rest fit, and return about how many bytes that frees."""
        kept = np.flatnonzero(self.keep)
        sizes = self.table["stored_bytes"][kept].astype(np.int64)
        # Dropping a point frees about as much as the next one has replaced.
        frees = np.where(self.fixed[kept], 0, np.roll(sizes, -1))
        shed = ~self.fixed[kept] & (np.cumsum(frees) - frees < sizes.sum() - budget)
        self.keep[kept[shed]] = False
        self.shed += int(shed.sum())
        self.last_shed = int(kept[shed].max(initial=self.last_shed))
        return int(frees[shed].sum())

    def reasons(self) -> Iterator[tuple[int, int, str]]:
        """Yield the id, the time and the reason of each point that stays."""
        kept = np.flatnonzero(self.keep)
        for index in kept.tolist():
            point_id = int(self.table["id"][index])
            reasons = ["newest"] if index == kept[-1] else []
            if point_id in self.held:
                reasons.append(self.held[point_id])
            if self.retention and self.tiers[index] >= 0:
                reasons.append(f"tier {self.retention.tiers[self.tiers[index]].text}")
            yield point_id, int(self.table["taken_at"][index]), ", ".join(reasons) or "fits the cap"


def make_plan(history: History, retention: Retention | None) -> Plan:
    table = history.catalog.all_records()
    listed = table["kind"] != Kind.HIDDEN
    tiers = np.full(len(table), -1, np.int8)
    if retention:
        times = np.empty(listed.sum(), [("taken_at", "i8"), ("clock", "i8")])
        for field in ("taken_at", "clock"):
            times[field] = table[field][listed]
        tiers[listed] = retention.tier_of(times)

    held = held_points(history)
    fixed = listed & np.isin(table["id"], np.array(list(held), np.uint64))
    fixed[np.flatnonzero(listed)[-1:]] = True
    keep = fixed | (tiers >= 0) if retention else listed.copy()
    return Plan(table, listed, fixed, keep, tiers, held, retention)
