import argparse
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from cliff import lister

from consnap_agent import times
from consnap_agent.cli import cells, common
from consnap_agent.machine import PAGE_SIZE
from consnap_agent.store import pins
from consnap_agent.store.records import Kind

_COLUMNS = (
    "id",
    "taken_at",
    "parent",
    "pause_ms",
    "duration_ms",
    "ram_bytes",
    "disk_bytes",
    "stored_bytes",
    "pinned",
    "pin_name",
    "kind",
)


class Points(common.StoreCommand, lister.Lister):
    """List the points, oldest first."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--limit", type=common.positive, metavar="N", help="list at most N")
        parser.add_argument(
            "--marker",
            type=common.positive,
            default=0,
            metavar="ID",
            help="start after this id, which need not exist any more",
        )

    def take_action(
        self, parsed_args: argparse.Namespace
    ) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        with common.open_store(parsed_args).reading() as history:
            pinned = pins.read(history)
            limit = parsed_args.limit and min(parsed_args.limit, history.catalog.last_id)
            return _COLUMNS, [
                (
                    point.id,
                    cells.moment(times.format_time(point.taken_at)),
                    point.parent or None,
                    round(point.pause_ms, 3),
                    round(point.duration_ms, 3),
                    point.ram_pages * PAGE_SIZE,
                    point.disk_bytes,
                    point.stored_bytes,
                    point.id in pinned,
                    pinned[point.id].name if point.id in pinned else "",
                    Kind(point.kind).name.lower(),
                )
                for point in itertools.islice(history.catalog.points(parsed_args.marker), limit)
            ]
