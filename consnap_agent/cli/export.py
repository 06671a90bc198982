import argparse
from pathlib import Path

from consnap_agent import times
from consnap_agent.cli import common
from consnap_agent.restore.export import export
from consnap_agent.store import selection


class Export(common.StoreCommand):
    """Write a point as a migration stream and disk images, which any QEMU runs."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("point", metavar="POINT", help=common.POINT_HELP)
        parser.add_argument("folder", type=common.path, metavar="OUTDIR", help="made if missing")

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        with common.open_store(parsed_args).reading() as history:
            point = selection.find(history, parsed_args.point)
            paths = export(history, point, Path(parsed_args.folder))
        self.say(f"exported point {point.id}, taken at {times.format_time(point.taken_at)}:")
        for path in paths:
            self.say(f"  {path}")
