"""What reclamation has made of the writer's files. Replacing it commits a reclamation."""

import dataclasses
import functools
from typing import NamedTuple, Self

from consnap_agent.errors import Damaged
from consnap_agent.store import documents, names
from consnap_agent.store.backend import Backend


class Chunk(NamedTuple):
    """A catalog file: the surviving records from one id to another."""

    number: int
    first_id: int
    last_id: int
    records: int


class Pack(NamedTuple):
    """The live data of a run of segments, which it replaces."""

    number: int
    first_segment: int
    last_segment: int


@dataclasses.dataclass(frozen=True)
class Manifest:
    # Up to this id, the chunks replace the journal.
    through: int = 0
    chunks: tuple[Chunk, ...] = ()
    packs: tuple[Pack, ...] = ()
    # Live bytes by first segment, for the segments and packs that have been measured.
    live: tuple[tuple[int, int], ...] = ()
    # Names the next file that reclamation writes.
    next_number: int = names.RECLAIMED_NUMBERS

    @classmethod
    def read(cls, backend: Backend) -> Self:
        value = documents.read(backend, names.MANIFEST)
        if value is None:
            if backend.list(names.CATALOG):
                raise Damaged(f"both copies of {names.MANIFEST} are missing")
            return cls()
        number, small = documents.number, functools.partial(documents.number, limit=2**31)
        try:
            return cls(
                through=number(value["through"]),
                chunks=tuple(Chunk(*map(number, chunk)) for chunk in value["chunks"]),
                packs=tuple(Pack(*map(small, pack)) for pack in value["packs"]),
                live=tuple((small(segment), number(size)) for segment, size in value["live"]),
                next_number=small(value["next_number"]),
            )
        except (KeyError, TypeError, ValueError):
            raise Damaged(f"{names.MANIFEST} is damaged") from None

    def write(self, backend: Backend) -> None:
        documents.write(backend, names.MANIFEST, vars(self))
