import argparse
from pathlib import Path

from consnap_agent import patched_qemu
from consnap_agent.cli import common
from consnap_agent.errors import InvalidValue


class BuildQemu(common.Command):
    """Build the patched QEMU, and print its path."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--install",
            nargs="?",
            const=patched_qemu.DEFAULT_PATH,
            type=common.path,
            metavar="FILE",
            help=f"copy it out of the cache (by default to {patched_qemu.DEFAULT_PATH})",
        )

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        target = parsed_args.install and Path(parsed_args.install).absolute()
        if target and target.is_dir():
            raise InvalidValue(f"{str(target)!r} is a folder; give the binary's own path")
        binary = patched_qemu.build()
        if target:
            patched_qemu.install(binary, target)
        self.say(str(target or binary))
