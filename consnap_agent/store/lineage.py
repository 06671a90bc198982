"""One branch of a history: a point, and those that it comes from."""

import numpy as np

from consnap_agent.machine import Indexes
from consnap_agent.store.history import History
from consnap_agent.store.records import Kind, Point


def leading_to(history: History, last: Point) -> Indexes:
    """Return the ids, oldest first. What a rewind has left behind is not among them."""
    records = history.catalog.all_records()
    records = records[records["id"] <= last.id]
    ids = records["id"].astype(np.int64)
    # A parent whose record is damaged gives way to the point before it.
    parents = (np.searchsorted(ids, records["parent"].astype(np.int64), "right") - 1).tolist()
    rows, row = [], len(ids) - 1
    while row >= 0:
        rows.append(row)
        row = parents[row]
    rows.reverse()
    return np.asarray(ids[rows][records["kind"][rows] != Kind.HIDDEN])
