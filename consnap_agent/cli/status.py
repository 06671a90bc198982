import argparse
import time
from collections.abc import Iterable, Sequence
from typing import Any

from cliff import columns, show

from consnap_agent import summary, times
from consnap_agent.cli import common
from consnap_agent.progress import Progress
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store import intent
from consnap_agent.store.records import Kind
from consnap_agent.store.store import Store
from consnap_agent.units import MILLISECOND, SECOND, format_duration, format_size

_MAX_GAPS = 10


class _Field(columns.FormattableColumn[Any]):
    """Words in a table, and the plain value in JSON and YAML."""

    def __init__(self, value: Any, words: str) -> None:
        super().__init__(value)
        self._words = words

    def human_readable(self) -> str:
        return self._words


def _size(size: int | None) -> _Field:
    return _Field(size, "" if size is None else format_size(size))


def _state(store: Store, progress: Progress) -> tuple[str, str]:
    if rewind := intent.read(store.backend):
        return "rewinding", (
            f"a rewind to point {rewind.target} is under way, or was cut short; `consnap protect` "
            "or `consnap rewind` finishes it"
        )
    if not store.is_being_written():
        return "stopped", ""
    if progress.is_stale():
        return "stalled", "the protection has stopped reporting; it is frozen, or its store is full"
    return "waiting" if progress.trouble else "protecting", progress.trouble


def _gaps(gaps: list[summary.Gap]) -> _Field:
    latest = [
        (times.format_time(gap.after), times.format_time(gap.before), gap.length)
        for gap in gaps[-_MAX_GAPS:]
    ]
    return _Field(
        [
            {"after": a, "before": b, "seconds": round(length / SECOND, 3)}
            for a, b, length in latest
        ],
        "\n".join(f"{format_duration(length)} before {before}" for _, before, length in latest),
    )


def _tiers(shares: list[summary.Share]) -> _Field:
    return _Field(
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
        with store.reading() as history:
            points, newest = history.catalog.all_records(), history.catalog.newest()
        points = points[points["kind"] != Kind.HIDDEN]
        progress = Progress.read(store.backend)
        retention = common.settings(parsed_args).retention
        if parsed_args.retain is None and progress.retention:
            retention = Retention.parse(progress.retention)

        state, reason = _state(store, progress)
        age = newest and time.time_ns() - newest.taken_at
        gaps = summary.gaps(points)
        fields = {
            "vm": str(store.header.vm),
            "state": state,
            "reason": reason,
            "engine": progress.engine,
            "notice": progress.notice,
            "points": len(points),
            "newest_id": newest and newest.id,
            "newest_at": newest and times.format_time(newest.taken_at),
            "newest_age_s": age and round(age / SECOND, 3),
            "interval_ms": progress.interval / MILLISECOND,
            "achieved_interval_ms": round(progress.achieved_interval / MILLISECOND, 1),
            "late_epochs": progress.late,
            "abandoned_epochs": progress.abandoned,
            "gap_count": len(gaps),
            "gaps": _gaps(gaps),
            "retention": str(retention or ""),
            "tiers": _tiers(summary.shares(points, retention)),
            "size_bytes": _size(store.size()),
            "projected_bytes": _size(
                summary.projected_size(points, retention) if retention else None
            ),
            "max_bytes": _size(progress.max_size or None),
        }
        return list(fields), list(fields.values())
