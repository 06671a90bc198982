"""Which of a store's points a copy takes."""

import numpy as np

from consnap_agent.errors import CopyFailed
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store import claims, pins
from consnap_agent.store.history import History
from consnap_agent.store.records import Kind


def check_lineage(source: History, copy: History) -> None:
    """A store that was put back from a backup gives old ids and positions to new data."""
    if not (last := copy.catalog.newest()):
        return
    if own := source.catalog.record(last.id):
        is_same = own.taken_at == last.taken_at
    else:
        is_same = any(claim.names(last) for claim in claims.read_all(source.backend))
    if not is_same:
        raise CopyFailed(
            f"the copy has point {last.id}, which this store has not, or has as another: it may "
            "have been put back from a backup; copy it to a new place"
        )


def wanted(
    source: History, copy: History, retention: Retention | None, *, with_newest: bool
) -> list[int]:
    """Return the ids of those that it lacks, in order. A pinned point is always wanted."""
    pinned, last = pins.read(source), copy.catalog.newest()
    later = source.catalog.all_records(after=copy.catalog.last_id)
    later = later[later["kind"] != Kind.HIDDEN]
    is_wanted = np.isin(later["id"], np.array(list(pinned), np.uint64))
    is_wanted[-1:] |= with_newest
    if retention:
        # The copy's newest point may stand for the first of the new ones already.
        table = np.concatenate([last.to_record(), later]) if last else later
        is_wanted |= retention.tier_of(table)[len(table) - len(later) :] >= 0
    else:
        is_wanted[:] = True
    earlier = [id for id in sorted(pinned) if id <= copy.catalog.last_id]
    earlier = [id for id in earlier if not copy.catalog.record(id)]
    return [*earlier, *later["id"][is_wanted].tolist()]
