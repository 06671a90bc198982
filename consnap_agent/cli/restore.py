import argparse
import contextlib
from pathlib import Path

from consnap_agent import times
from consnap_agent.cli import common
from consnap_agent.cli.loading_line import LoadingLine
from consnap_agent.restore.domain import Restored, restore
from consnap_agent.restore.instant import domain as instant
from consnap_agent.store import selection
from consnap_agent.store.records import Point


class Restore(common.StoreCommand):
    """Start a point as a libvirt domain: one that is off or gone, or a new one."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--domain",
            required=True,
            metavar="NAME",
            help="the point's own domain, or a free name for a new one",
        )
        parser.add_argument(
            "--disk-dir",
            type=common.path,
            metavar="DIR",
            help="where the new images go (default: each beside its disk)",
        )
        common.add_instant(parser)
        parser.add_argument("point", metavar="POINT", help=common.POINT_HELP)

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        args = parsed_args
        name, folder = args.domain.strip(), Path(args.disk_dir) if args.disk_dir else None
        is_instant = getattr(args, "instant", False)
        store = common.open_own_store(args) if is_instant else common.open_store(args)
        with store.reading() as history, contextlib.closing(LoadingLine(self.app.stderr)) as line:
            point = selection.find(history, args.point)
            if not is_instant:
                with self.showing_progress("restoring", history, point):
                    restored = restore(history, point, name, folder)
                self._announce(name, point, restored)
                return

            def when_running(restored: Restored) -> None:
                line.close()
                self._announce(name, point, restored)
                self.app.stdout.flush()
                line.begin()

            line.begin()
            settings = common.settings(args)
            loaded = instant.restore(
                store, history, point, name, folder, settings, when_running, line.show
            )
        self.say(f"all of point {loaded} is loaded")

    def _announce(self, name: str, point: Point, restored: Restored) -> None:
        self.say(
            f"the {'new ' if restored.is_new else ''}domain {name!r} runs from point {point.id}, "
            f"taken at {times.show(point.taken_at, exact=True)}"
        )
        for image in restored.images:
            self.say(f"  new image: {image}")
        for note in restored.notes:
            self.say(f"  {note}")
        if restored.is_new:
            self.say(
                "it has the original's MAC and IP addresses; keep the two on separate networks"
            )
