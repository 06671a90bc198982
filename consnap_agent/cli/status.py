import argparse
import time
from collections.abc import Iterable, Sequence
from typing import Any

from cliff import show

from consnap_agent import times
from consnap_agent.cli import common
from consnap_agent.progress import Progress
from consnap_agent.store.records import Kind
from consnap_agent.units import MILLISECOND, SECOND


class Status(common.StoreCommand, show.ShowOne):
    """Show how a store and its protection are doing."""

    def take_action(self, parsed_args: argparse.Namespace) -> tuple[Sequence[str], Iterable[Any]]:
        store = self.open_store(parsed_args)
        with store.reading() as history:
            table = history.catalog.all_records()
            newest = history.catalog.newest()
        progress = Progress.read(store.backend) or Progress(0)
        now = time.time_ns()
        if not store.is_being_written():
            state = "stopped"
        elif now - progress.updated_at > 5 * SECOND:
            state = "stalled"
        else:
            state = "waiting" if progress.trouble else "protecting"
        fields = {
            "vm": str(store.header.vm),
            "state": state,
            "reason": progress.trouble,
            "points": int((table["kind"] != Kind.HIDDEN).sum()),
            "newest_id": newest and newest.id,
            "newest_at": newest and times.format_time(newest.taken_at),
            "interval_ms": progress.interval / MILLISECOND,
            "achieved_interval_ms": round(progress.achieved_interval / MILLISECOND, 1),
            "late_epochs": progress.late,
            "abandoned_epochs": progress.abandoned,
            "size_bytes": store.size(),
        }
        return list(fields), list(fields.values())
