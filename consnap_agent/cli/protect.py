import argparse
import signal

from consnap_agent import conf, plugins, units
from consnap_agent.cli import common, live_line
from consnap_agent.protection import Protection

_SETTINGS = {
    "interval": ("DURATION", "time between points, from 10ms to 1d (default: 100ms)"),
    "io_limit": ("RATE", "bytes a second for the guest's disk I/O and its protection, as 60MB"),
    "flush_mode": ("MODE", "adaptive (the default with --io-limit), fixed or off"),
    "staging": ("SIZE", "the most memory in QEMU for unstored data (default: 128MiB)"),
    "reconnect": ("DURATION", "how long to wait for a QEMU that has gone away (default: 5s)"),
    "engine": ("NAME", "what captures the VM (default: cow)"),
}


class Protect(common.StoreCommand):
    """Take points of a running VM, until Ctrl-C or SIGTERM."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--qmp", required=True, type=common.path, metavar="SOCKET", help="QEMU's QMP socket"
        )
        limit = parser.add_mutually_exclusive_group()
        limit.add_argument("--count", type=common.positive, metavar="N", help="stop after N points")
        limit.add_argument("--duration", help="stop this long after the first point")
        for name, (metavar, text) in _SETTINGS.items():
            parser.add_argument("--" + name.replace("_", "-"), metavar=metavar, help=text)

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        args = parsed_args
        settings = conf.load(args.config_file, **{name: getattr(args, name) for name in _SETTINGS})
        duration = None
        if args.duration is not None:
            duration = conf.bounded("duration", args.duration, units.parse_duration, "1ms", "100y")

        line = live_line.LiveLine(self.app.stderr)
        protection = Protection(
            lambda: plugins.load("monitor", "qmp")(args.qmp),
            self.open_store(args, settings),
            settings,
            line.show,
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
