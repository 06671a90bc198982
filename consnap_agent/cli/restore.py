import argparse
from pathlib import Path

from consnap_agent import times
from consnap_agent.cli import common
from consnap_agent.restore.domain import restore
from consnap_agent.store import selection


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
        parser.add_argument("point", metavar="POINT", help=common.POINT_HELP)

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        name, folder = parsed_args.domain.strip(), parsed_args.disk_dir
        with common.open_store(parsed_args).reading() as history:
            point = selection.find(history, parsed_args.point)
            restored = restore(history, point, name, Path(folder) if folder else None)
        self.say(
            f"the {'new ' if restored.is_new else ''}domain {name!r} runs from point {point.id}, "
            f"taken at {times.format_time(point.taken_at)}"
        )
        for image in restored.images:
            self.say(f"  new image: {image}")
        for note in restored.notes:
            self.say(f"  {note}")
        if restored.is_new:
            self.say(
                "it has the original's MAC and IP addresses; keep the two on separate networks"
            )
