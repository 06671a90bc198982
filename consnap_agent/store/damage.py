"""Telling the writer which data it must not build on."""

from collections.abc import Iterable

import numpy as np

from consnap_agent.datapath.base import Mask
from consnap_agent.machine import Indexes
from consnap_agent.store import documents, maps, names, pages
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
    return absent_among(history, [maps.with_data(state)])


def absent_among(history: History, parts: Iterable[Entries]) -> Indexes:
    """The same, of entries that have data."""
    sizes = names.numbered_sizes(history.backend, names.SEGMENTS)
    packs = names.numbered_sizes(history.backend, names.PACKS)
    # The stretches of positions that some file holds, after one that holds none
    held = [(n, n, size) for n, size in sizes.items() if not history.pages.pack_of(n)]
    held += [(first, last + 1, 0) for n, first, last in history.manifest.packs if n in packs]
    firsts, lasts, rests = np.array([(0, 0, 0), *sorted(held)], np.int64).T
    starts, ends = firsts << pages.OFFSET_BITS, (lasts << pages.OFFSET_BITS) + rests

    def is_absent(positions: Indexes, lengths: Indexes) -> Mask:
        beyond = positions + lengths > ends[np.searchsorted(starts, positions, "right") - 1]
        return np.asarray((lengths > 0) & (beyond | (positions < 0)))

    found = [np.empty(0, np.int64)]
    for part in parts:
        hit = is_absent(part["position"], part["length"])
        found.append(part["unit"][hit | is_absent(part["key_position"], part["key_length"])])
    return np.concatenate(found)
