"""The record that a cap has cut a history short, which the points that are left do not show."""

import contextlib
import dataclasses
from typing import Self

from consnap_agent.reclaim import projection
from consnap_agent.reclaim.retention import FOREVER, Retention
from consnap_agent.store import documents
from consnap_agent.store.backend import Backend
from consnap_agent.store.history import History
from consnap_agent.store.records import Kind, Records
from consnap_agent.units import format_size, format_span

NAME = "cut.json"
# At the cap, the points are cut back to this share of it.
CAP_SHARE = 0.78
# Reclamation may begin a little below the cap, so only a cap beyond this much counts as raised.
RAISED = 1.15
_BEYOND_ANY_CAP = 10**15


@dataclasses.dataclass(frozen=True)
class Cut:
    cap: int
    # The id and the clock of the newest point that went early
    point: int
    clock: int
    # What the newest point and the pinned ones take, if that leaves room for no others; else 0
    fixed_size: int
    # About the cap that would hold the retention; 0 if none would, or the pace is not known yet
    needed: int

    def write(self, backend: Backend) -> None:
        # On a full file system, the next reclamation writes it.
        with contextlib.suppress(OSError):
            backend.replace(NAME, documents.encode(vars(self)))

    @classmethod
    def read(cls, backend: Backend) -> Self | None:
        value = documents.read_single(backend, NAME) or {}
        try:
            return cls(*(documents.number(value[field.name]) for field in dataclasses.fields(cls)))
        except (KeyError, ValueError):
            return None


def is_raised(cap: int, since: int) -> bool:
    return cap > since * RAISED


def round_up(size: float) -> int:
    """To two figures, as befits an estimate."""
    step: int = 10 ** max(len(str(int(size))) - 2, 0)
    return -(-int(size) // step) * step


def needed_cap(points: Records, retention: Retention | None, pinned_size: int = 0) -> int:
    """Return about the cap under which the retention would lose nothing, or 0."""
    live = projection.live_size(points, retention) if retention else None
    if live is None or live > _BEYOND_ANY_CAP:
        return 0
    return round_up(max(live + pinned_size, int(points["stored_bytes"].sum())) / CAP_SHARE)


@dataclasses.dataclass(frozen=True)
class Shortfall:
    """How far a history falls short of its retention. The sizes are as in `Cut`."""

    cap: int
    # How far back the points go without a break, and how far the retention asks
    reach: int
    horizon: int
    fixed_size: int
    needed: int

    @classmethod
    def find(cls, history: History, retention: Retention, cap: int) -> Self | None:
        """There is none once the cap is raised, or the retention wants no point that was cut."""
        catalog, horizon = history.catalog, retention.tiers[-1].horizon
        if not (newest := catalog.newest()):
            return None
        cut = Cut.read(history.backend)
        if cut and not is_raised(cap, cut.cap) and newest.clock - cut.clock <= horizon:
            first = next(catalog.points(after=cut.point), newest)
            return cls(cap, newest.clock - first.clock, horizon, cut.fixed_size, cut.needed)

        # The oldest point holds the whole VM. If that is too much, the next reclamation will cut.
        oldest = next(catalog.points(), newest)
        if oldest.stored_bytes <= cap:
            return None
        table = catalog.all_records()
        needed = needed_cap(table[table["kind"] != Kind.HIDDEN], retention)
        return cls(cap, newest.clock - oldest.clock, horizon, oldest.stored_bytes, needed)

    def explain(self, cap_name: str) -> str:
        """`cap_name` is what the reader knows the cap as."""
        asked = "for ever" if self.horizon == FOREVER else format_span(self.horizon)
        reach = f"back {format_span(self.reach)}" if self.reach else "only the newest point"
        finding = (
            f"the cap of {format_size(self.cap)} cuts the retention short: the history reaches "
            f"{reach}, not {asked}"
        )
        if self.fixed_size:
            size = format_size(self.fixed_size)
            finding += f", because the newest point and any pinned ones take {size} by themselves"
        if self.needed:
            remedy = f"raise {cap_name} to about {format_size(self.needed)}"
        elif self.fixed_size:
            remedy = f"raise {cap_name} well above that"
        else:
            remedy = f"raise {cap_name} to reach further"
        return f"{finding}; {remedy}" + ("" if self.fixed_size else ", or shorten the retention")
