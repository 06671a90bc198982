import argparse
import contextlib
from pathlib import Path

from consnap_agent import times
from consnap_agent.cli import common
from consnap_agent.restore.export import export, feed, naming_damage
from consnap_agent.store import selection


class Export(common.StoreCommand):
    """Write a point as a migration stream and disk images, which any QEMU runs."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("point", metavar="POINT", help=common.POINT_HELP)
        parser.add_argument("folder", type=common.path, metavar="OUTDIR", help="made if missing")
        parser.add_argument(
            "--stream",
            action="store_true",
            help="make state.migration a named pipe, and feed it to the QEMU that opens it",
        )

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        with common.open_store(parsed_args).reading() as history, contextlib.ExitStack() as undo:
            point = selection.find(history, parsed_args.point)
            with self.showing_progress("exporting", history, point):
                paths = export(history, point, Path(parsed_args.folder), as_pipe=parsed_args.stream)
            taken_at = times.show(point.taken_at, exact=True)
            verb = "streaming" if parsed_args.stream else "exported"
            self.say(f"{verb} point {point.id}, taken at {taken_at}:")
            for path in paths:
                self.say(f"  {path}")
            if parsed_args.stream:
                # Without their RAM the disks are no point, and would be in the next try's way.
                for path in paths:
                    undo.callback(path.unlink, missing_ok=True)
                self.app.stdout.flush()
                with naming_damage(point), self.showing_progress("streaming", history, point):
                    feed(history, point, paths[-1])
                undo.pop_all()
