import argparse
import shlex

from consnap_agent import times
from consnap_agent.cli import common
from consnap_agent.restore.rewind_request import rewind


class Rewind(common.StoreCommand):
    """Return a running VM to a point, in place. A safety point lets you undo it."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        common.add_vm_arguments(parser)
        parser.add_argument("point", metavar="POINT", help=common.POINT_HELP)

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        args = parsed_args
        point, result = rewind(
            common.address(args),
            common.open_store(args),
            common.settings(args),
            args.point,
            self.say,
        )
        vm = ["--domain", args.domain] if args.domain else ["--qmp", args.qmp]
        files = [f"--config-file={path}" for path in args.config_file]
        undo = ["consnap", "rewind", *vm, *files, "--store", args.store, str(result.safety)]
        self.say(str(result))
        self.say(f"the guest is as it was at {times.format_time(point.taken_at)}")
        self.say(f"to undo: {shlex.join(undo)}")
