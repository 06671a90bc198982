"""Sharing a host's I/O allowance."""

import math
from collections.abc import Mapping


def share(total: int, limits: Mapping[str, int | None]) -> dict[str, int]:
    """Give all the same, but none more than its own limit. 0 stands for no limit."""
    if not total:
        return {name: limit or 0 for name, limit in limits.items()}
    shares: dict[str, int] = {}
    for name in sorted(limits, key=lambda name: limits[name] or math.inf):
        equal = max(total // (len(limits) - len(shares)), 1)
        shares[name] = min(equal, limits[name] or equal)
        total -= shares[name]
    return shares
