"""Telling the writer which data it must not build on."""

import numpy as np

from consnap_agent.machine import Indexes
from consnap_agent.store import documents, names, pages
from consnap_agent.store.backend import Backend
from consnap_agent.store.history import History
from consnap_agent.store.maps import Entries


def report(backend: Backend, positions: Indexes) -> None:
    """With no positions, the writer still starts a new chain of maps."""
    backend.replace(names.DAMAGE, documents.encode({"positions": positions.tolist()}))


def reported(backend: Backend) -> Indexes | None:
    value = documents.read_single(backend, names.DAMAGE)
    if value is None:
        return None
    try:
        return np.fromiter(map(documents.number, value["positions"]), np.int64)
    except (KeyError, TypeError, ValueError):
        return np.empty(0, np.int64)


def clear(backend: Backend) -> None:
    backend.delete(names.DAMAGE)


def absent(history: History, state: Entries) -> Indexes:
    """Return the units whose file is missing or too short, which takes no reading to see."""
    units, deltas = np.flatnonzero(state["length"]), np.flatnonzero(state["key_length"])
    positions = np.r_[state["position"][units], state["key_position"][deltas]]
    lengths = np.r_[state["length"][units], state["key_length"][deltas]]
    segments, which = np.unique(positions >> pages.OFFSET_BITS, return_inverse=True)
    sizes = names.numbered_sizes(history.backend, names.SEGMENTS)
    packs = names.numbered_sizes(history.backend, names.PACKS)

    def end_of(segment: int) -> int:
        if pack := history.pages.pack_of(segment):
            return (segment + (pack.number in packs)) << pages.OFFSET_BITS
        return (segment << pages.OFFSET_BITS) + sizes.get(segment, 0)

    ends = np.array([end_of(segment) for segment in segments.tolist()], np.int64)
    return np.asarray(np.r_[units, deltas][positions + lengths > ends[which]])
