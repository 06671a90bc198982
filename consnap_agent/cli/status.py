import argparse
import time
from collections.abc import Iterable, Sequence
from typing import Any

from cliff import show

from consnap_agent import summary, times
from consnap_agent.cli import cells, common
from consnap_agent.cli.cells import Cell
from consnap_agent.errors import Cause
from consnap_agent.progress import Progress
from consnap_agent.reclaim import cuts
from consnap_agent.reclaim.retention import Retention
from consnap_agent.restore.instant import standing
from consnap_agent.store import claims, fills, intent
from consnap_agent.store.records import Kind
from consnap_agent.store.store import Store
from consnap_agent.units import MILLISECOND, SECOND, format_size, format_span

_MAX_GAPS = 10


def _size(size: int | None) -> Cell:
    return Cell(size, "" if size is None else format_size(size))


def _state(store: Store, progress: Progress, shortfall: str) -> tuple[str, str, str]:
    """Return the state, its cause and its reason."""
    if rewind := intent.read(store.backend):
        reason = (
            f"a rewind to point {rewind.target} is under way, or was cut short; `consnap protect` "
            "or `consnap rewind` finishes it"
        )
        return "rewinding", Cause.BUSY, reason
    if not store.is_being_written():
        return "stopped", "", ""
    if progress.is_stale():
        reason = "the protection has stopped reporting; it is frozen, or its store is full"
        return "stalled", Cause.WORKER_SILENT, reason
    if progress.trouble:
        return "waiting", progress.cause or Cause.OTHER, progress.trouble
    if shortfall:
        return "limited", Cause.CAP_TOO_SMALL, shortfall
    return "protecting", progress.delay_cause, progress.delay and f"late: {progress.delay}"


def _gaps(gaps: list[summary.Gap]) -> Cell:
    latest = [
        (times.format_time(gap.after), times.format_time(gap.before), gap.length)
        for gap in gaps[-_MAX_GAPS:]
    ]
    return Cell(
        [
            {"after": a, "before": b, "seconds": round(length / SECOND, 3)}
            for a, b, length in latest
        ],
        "\n".join(
            f"{format_span(length)} before {times.localize(before)}" for _, before, length in latest
        ),
    )


def _loading(loading: list[tuple[fills.Fill, standing.Standing]]) -> Cell:
    return Cell(
        [{"point": f.point, "vm": f.vm, "state": s.state, "reason": s.reason} for f, s in loading],
        "\n".join(found.reason for _, found in loading),
    )


def _copies(store: Store, newest_at: int) -> Cell:
    rows = [
        (claim.target, *min(claim.points.items()))
        for claim in claims.read_all(store.backend)
        if claim.points
    ]
    return Cell(
        [
            {"target": to, "newest_id": id, "newest_at": times.format_time(at)}
            | {"behind_s": round(max(newest_at - at, 0) / SECOND, 3)}
            for to, id, at in rows
        ],
        "\n".join(
            f"{to}: up to point {id}, {format_span(max(newest_at - at, 0))} behind"
            for to, id, at in rows
        ),
    )


def _tiers(shares: list[summary.Share]) -> Cell:
    return Cell(
        [{"tier": share.name, "points": share.points, "bytes": share.size} for share in shares],
        "\n".join(f"{s.name}: {format_size(s.size)} in {s.points}" for s in shares),
    )


class Status(common.StoreCommand, show.ShowOne):
    """Show how a store and its protection are doing."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--retain",
            metavar="SPEC",
            help="split and project the size by this retention (default: the protection's)",
        )

    def take_action(self, parsed_args: argparse.Namespace) -> tuple[Sequence[str], Iterable[Any]]:
        store = common.open_store(parsed_args)
        store.check_exists()
        progress = Progress.read(store.backend)
        own = Retention.parse(progress.retention) if progress.retention else None
        retention = common.settings(parsed_args).retention
        if parsed_args.retain is None and own:
            retention = own
        with store.reading() as history:
            points, newest = history.catalog.all_records(), history.catalog.newest()
            cut = None
            if own and progress.max_size:
                cut = cuts.Shortfall.find(history, own, progress.max_size)
            loading = [(fill, standing.of(history, fill)) for fill in fills.read_all(store.backend)]
        points = points[points["kind"] != Kind.HIDDEN]

        shortfall = cut.explain("--max-size") if cut else ""
        state, cause, reason = _state(store, progress, shortfall)
        for fill, found in loading:
            # A rewind that has yet to load its devices is finished by other means.
            if fill.is_own and not (state == "rewinding" and found.state != "half_loaded"):
                state, cause, reason = found.state, found.cause, found.reason
        reach = cut.reach if cut else newest and newest.clock - int(points["clock"][0])
        age = newest and time.time_ns() - newest.taken_at
        gaps = summary.gaps(points)
        fields = {
            "vm": str(store.header.vm),
            "state": state,
            "reason": reason,
            "cause": str(cause),
            "engine": progress.engine,
            "notice": progress.notice,
            "loading": _loading(loading),
            "points": len(points),
            "newest_id": newest and newest.id,
            "newest_at": newest and cells.moment(times.format_time(newest.taken_at)),
            "newest_age_s": age and round(age / SECOND, 3),
            "interval_ms": progress.interval / MILLISECOND,
            "achieved_interval_ms": round(progress.achieved_interval / MILLISECOND, 1),
            "late_epochs": progress.late,
            "abandoned_epochs": progress.abandoned,
            "gap_count": len(gaps),
            "gaps": _gaps(gaps),
            "retention": str(retention or ""),
            "history_s": reach and round(reach / SECOND, 3),
            "shortfall": shortfall,
            "tiers": _tiers(summary.shares(points, retention)),
            "size_bytes": _size(store.size()),
            "projected_bytes": _size(
                summary.projected_size(points, retention) if retention else None
            ),
            "max_bytes": _size(progress.max_size or None),
            "needed_bytes": _size((cut and cut.needed) or None),
            "key": store.header.key and store.header.key.fingerprint,
            "copies": _copies(store, newest.taken_at if newest else 0),
        }
        return list(fields), list(fields.values())
