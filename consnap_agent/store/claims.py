"""How far each copy of a store has come. Reclamation keeps the point that it goes on from."""

import dataclasses
import hashlib

from consnap_agent.store import documents, names
from consnap_agent.store.backend import Backend
from consnap_agent.store.history import History
from consnap_agent.store.records import Point
from consnap_agent.units import DAY

# On the history's clock. A copy that comes back later only has to send a full map.
HELD_FOR = 7 * DAY


@dataclasses.dataclass(frozen=True)
class Claim:
    target: str
    # The time of the copy's newest point, by its id; during a commit, of the next one too
    points: dict[int, int]

    def names(self, point: Point) -> bool:
        return self.points.get(point.id) == point.taken_at


def _digest(target: str) -> str:
    return hashlib.sha256(target.encode(errors="surrogateescape")).hexdigest()[:16]


def name_of(target: str) -> str:
    return f"{names.COPIES}/{_digest(target)}.json"


def lock_of(target: str) -> str:
    """Held by the one process that copies the store there."""
    return f"copy_{_digest(target)}.lock"


def write(backend: Backend, claim: Claim) -> None:
    value = {"target": claim.target, "points": list(claim.points.items())}
    backend.replace(name_of(claim.target), documents.encode(value))


def read_all(backend: Backend) -> list[Claim]:
    found = []
    for name in sorted(backend.list(names.COPIES)):
        value = documents.read_single(backend, f"{names.COPIES}/{name}") or {}
        try:
            points = {documents.number(id): documents.number(at) for id, at in value["points"]}
            found.append(Claim(str(value["target"]), points))
        except (KeyError, TypeError, ValueError):
            continue
    return found


def held(history: History) -> dict[int, str]:
    """Return the target of each point that is kept for one."""
    if not (claims := read_all(history.backend)) or not (newest := history.catalog.newest()):
        return {}
    return {
        point.id: claim.target
        for claim in claims
        for point in filter(None, map(history.catalog.record, claim.points))
        if point.clock > newest.clock - HELD_FOR
    }
