import argparse
import contextlib
import shlex

from consnap_agent import times
from consnap_agent.cli import common
from consnap_agent.cli.loading_line import LoadingLine
from consnap_agent.restore.rewind import Rewound
from consnap_agent.restore.rewind_request import rewind, rewind_instantly
from consnap_agent.store.records import Point


class Rewind(common.StoreCommand):
    """Return a running VM to a point, in place. A safety point lets you undo it."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        common.add_vm_arguments(parser)
        common.add_instant(parser)
        parser.add_argument("point", metavar="POINT", help=common.POINT_HELP)

    def _announce(self, args: argparse.Namespace, point: Point, result: Rewound) -> None:
        vm = ["--domain", args.domain] if args.domain else ["--qmp", args.qmp]
        undo = ["consnap", "rewind", *vm, *common.store_options(args), str(result.safety)]
        self.say(str(result))
        self.say(f"the guest is as it was at {times.show(point.taken_at, exact=True)}")
        if result.safety:
            self.say(f"to undo: {shlex.join(undo)}")

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        args = parsed_args
        order = common.address(args), common.open_own_store(args), common.settings(args), args.point
        if not getattr(args, "instant", False):
            self._announce(args, *rewind(*order, self.say))
            return

        with contextlib.closing(LoadingLine(self.app.stderr)) as line:

            def tell(text: str) -> None:
                line.close()
                self.say(text)
                line.begin()

            def when_running(point: Point, result: Rewound) -> None:
                line.close()
                self._announce(args, point, result)
                self.app.stdout.flush()
                line.begin()

            point = rewind_instantly(*order, tell, when_running, line.show)
        self.say(f"all of point {point.id} is loaded")
