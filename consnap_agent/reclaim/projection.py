"""Estimating what a retention will keep, from the points that there are."""

import numpy as np

from consnap_agent.reclaim.retention import FOREVER, Retention
from consnap_agent.store.records import Records


def live_size(points: Records, retention: Retention) -> int | None:
    """Return the points' bytes once every tier is full, or None with no bound or no pace.

    A tier's points are taken to be like those that it has already. Before it has any, they are
    taken to be the sum of the finer ones that they merge, up to the whole VM: an upper estimate.
    """
    if retention.tiers[-1].horizon == FOREVER:
        return None
    sizes, spans = points["stored_bytes"][1:].astype(float), np.diff(points["clock"])
    steady = points["gap_ms"][1:] == 0
    # The pace shows best in points that nothing has been merged into.
    unmerged = steady & (np.diff(points["id"]) == 1)
    recent = np.flatnonzero(unmerged if unmerged.any() else steady)[-100:]
    if not len(recent):
        return None
    whole_vm = total = float(points["stored_bytes"][0])
    span = float(np.median(spans[recent]))
    size = float(sizes[recent][spans[recent] <= 2 * span].mean())

    covered = 0
    for tier in retention.tiers:
        if tier.granularity > span:
            alike = steady & (np.abs(spans - tier.granularity) < tier.granularity / 4)
            merged = min(size * tier.granularity / span, max(whole_vm, size))
            span, size = tier.granularity, float(sizes[alike].mean()) if alike.any() else merged
        total += size * (tier.horizon - covered) / span
        covered = tier.horizon
    return int(total)
