import argparse

from consnap_agent import units
from consnap_agent.cli import common
from consnap_agent.errors import ConSnapError
from consnap_agent.restore.instant import standing
from consnap_agent.store import fills, pins, selection


class Pin(common.StoreCommand):
    """Keep a point, whatever the retention and the cap say."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("point", metavar="POINT", help=common.POINT_HELP)
        parser.add_argument("--name", help="shown in listings, and accepted in place of POINT")

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        with common.open_own_store(parsed_args).reading() as history:
            point, pinned = selection.find(history, parsed_args.point), pins.read(history)
            name = pinned.get(point.id, pins.Pin()).name
            if parsed_args.name is not None:
                name = units.tidy(parsed_args.name)
                selection.check_pin_name(history, name, point)
            pins.add(history.backend, point.id, pins.Pin(name))
        self.say(f"pinned point {point.id}" + (f" as {name!r}" if name else ""))


class Unpin(common.StoreCommand):
    """Let the retention decide about a point again."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("point", metavar="POINT", help=common.POINT_HELP)

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        with common.open_own_store(parsed_args).reading() as history:
            point = selection.find(history, parsed_args.point)
            dead = filter(standing.has_died, fills.read_all(history.backend))
            given_up = [fill for fill in dead if fill.point == point.id]
            for fill in given_up:
                fills.remove(history.backend, fill.name)
            if point.id not in pins.read(history) and not given_up:
                raise ConSnapError(f"point {point.id} is not pinned; `consnap points` shows pins")
            pins.remove(history.backend, point.id)
        self.say(f"unpinned point {point.id}")
