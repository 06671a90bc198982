"""What a copy holds at one commit, and where in its objects."""

import dataclasses
import re
import secrets
from typing import Any, NamedTuple, Self

from consnap_agent.store.documents import number

OBJECTS = "objects"
OBJECT_NAME = re.compile(OBJECTS + "/[0-9a-f]{32}")


def new_object_name() -> str:
    return f"{OBJECTS}/{secrets.token_hex(16)}"


def object_name(value: object) -> str:
    if not isinstance(value, str) or not OBJECT_NAME.fullmatch(value):
        raise ValueError("no object has such a name")
    return value


class Piece(NamedTuple):
    """An object: frames and whole files, then the table of its frames."""

    version: str
    size: int
    table_offset: int
    # Its frames lie between these positions.
    low: int
    high: int
    # The bytes of its frames, and of those that points held when that was last measured
    frame_bytes: int
    live_bytes: int


class Span(NamedTuple):
    """Where one of the store's files is."""

    piece: str
    offset: int
    size: int


@dataclasses.dataclass
class Terms:
    """They last until a later copy gives others. Times are in nanoseconds."""

    retention: str = ""
    lock: int = 0
    # Every object in use is locked at least until then.
    locked_until: int = 0
    # Pairs: the points up to an id, and until when their first lock holds
    first_locks: list[list[int]] = dataclasses.field(default_factory=list)
    thinned_at: int = 0


@dataclasses.dataclass
class Contents:
    pieces: dict[str, Piece] = dataclasses.field(default_factory=dict)
    files: dict[str, Span] = dataclasses.field(default_factory=dict)
    # The small files that change: the manifest and the pins
    documents: dict[str, str] = dataclasses.field(default_factory=dict)
    # Objects that are no longer in use, and when each may be deleted
    garbage: dict[str, int] = dataclasses.field(default_factory=dict)
    terms: Terms = dataclasses.field(default_factory=Terms)

    def flat(self) -> dict[str, Any]:
        """As JSON has it, with one key for each thing that can change by itself."""
        return {
            **{f"piece {name}": list(piece) for name, piece in self.pieces.items()},
            **{f"file {name}": list(span) for name, span in self.files.items()},
            **{f"document {name}": text for name, text in self.documents.items()},
            **{f"garbage {name}": until for name, until in self.garbage.items()},
            "terms": dataclasses.asdict(self.terms),
        }

    @classmethod
    def from_flat(cls, flat: dict[str, Any]) -> Self:
        """Raises KeyError, TypeError or ValueError. A clear copy's may be forged."""
        given = flat["terms"]
        terms = Terms(str(given["retention"]), number(given["lock"]), number(given["locked_until"]))
        terms.first_locks = [[number(id), number(until)] for id, until in given["first_locks"]]
        terms.thinned_at = number(given["thinned_at"])
        contents = cls(terms=terms)
        for key, value in flat.items():
            kind, _, name = key.partition(" ")
            if kind == "piece":
                contents.pieces[object_name(name)] = Piece(str(value[0]), *map(number, value[1:]))
            elif kind == "file":
                contents.files[name] = Span(object_name(value[0]), *map(number, value[1:]))
            elif kind == "document":
                contents.documents[name] = str(value)
            elif kind == "garbage":
                contents.garbage[name] = number(value)
        if not {span.piece for span in contents.files.values()} <= contents.pieces.keys():
            raise ValueError("a file lies in no object")
        return contents
