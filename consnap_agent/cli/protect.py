import argparse
import signal

from consnap_agent import conf, units
from consnap_agent.cli import common, live_line
from consnap_agent.protection import Protection


class Protect(common.StoreCommand):
    """Take points of a running VM, until Ctrl-C or SIGTERM."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        common.add_vm_arguments(parser)
        limit = parser.add_mutually_exclusive_group()
        limit.add_argument("--count", type=common.positive, metavar="N", help="stop after N points")
        limit.add_argument("--duration", help="stop this long after the first point")
        common.add_settings(parser, *common.SETTINGS)

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        args = parsed_args
        duration = None
        if args.duration is not None:
            duration = conf.bounded("duration", args.duration, units.parse_duration, "1ms", "100y")

        line = live_line.LiveLine(self.app.stderr, args.count)
        protection = Protection(
            common.address(args), common.open_own_store(args), common.settings(args), line.show
        )

        def stop(number: int, frame: object) -> None:
            # A second signal ends a process that is stuck on a dead store.
            signal.signal(number, signal.SIG_DFL)
            protection.stop()

        signal.signal(signal.SIGINT, stop)
        signal.signal(signal.SIGTERM, stop)
        try:
            protection.run(args.count, duration)
        finally:
            line.clear()
        progress = protection.progress
        self.say(live_line.describe(progress) if progress.points else "no point was taken")
        if progress.shortfall:
            self.say(progress.shortfall)
