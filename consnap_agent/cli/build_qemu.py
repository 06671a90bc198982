import argparse
import re
from pathlib import Path

from consnap_agent import patched_qemu
from consnap_agent.cli import common
from consnap_agent.distribution import deb
from consnap_agent.errors import InvalidValue


def _features(text: str) -> list[str]:
    names = text.lower().replace(",", " ").split()
    if not names or not all(re.fullmatch(r"[a-z0-9][a-z0-9-]*", name) for name in names):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of features, such as spice,rbd")
    return names


class BuildQemu(common.Command):
    """Build the patched QEMU, and print its path."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--source",
            type=common.path,
            metavar="PATH",
            help="an archive or a tree of QEMU, in place of Debian's; needs no apt",
        )
        parser.add_argument(
            "--without",
            action="append",
            default=[],
            type=_features,
            metavar="FEATURE",
            help="with --source, leave out features whose libraries are missing, as spice,rbd",
        )
        parser.add_argument(
            "--deb",
            nargs="?",
            const=".",
            type=common.path,
            metavar="DIR",
            help="make a Debian package, with the AppArmor rules (by default in this folder)",
        )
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
        folder = parsed_args.deb and Path(parsed_args.deb).absolute()
        if folder and folder.exists() and not folder.is_dir():
            raise InvalidValue(f"{str(folder)!r} is a file; give the folder for the package")
        if folder:
            deb.check_tools()
        options = [f"--disable-{name}" for names in parsed_args.without for name in names]
        if options and not parsed_args.source:
            raise InvalidValue("--without goes with --source; Debian has every library")

        binary = patched_qemu.build(parsed_args.source and Path(parsed_args.source), options)
        if target:
            patched_qemu.install(binary, target)
        if target or not folder:
            self.say(str(target or binary))
        if folder:
            self.say(str(deb.make(binary, folder)))
