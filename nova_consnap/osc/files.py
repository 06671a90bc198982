import argparse
import functools
from collections.abc import Iterator
from pathlib import Path

import requests
from osc_lib.exceptions import CommandError

from consnap_agent import times
from consnap_agent.errors import ConSnapError
from consnap_agent.files import paths, saving
from nova_consnap.osc import common
from nova_consnap.osc.client import Document, Files, once_open
from nova_consnap.osc.common import Table

_PAGE = 1000
_PIECE = 2**20
_PATH_HELP = "as in the server, such as /etc/hosts"


class _OfFiles(common.Command):
    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("protection", metavar="<protection>", help=common.PROTECTION_HELP)
        common.add_when(parser)

    def get_epilog(self) -> str:
        return "What the server had only in its page cache is not on the point's disks."

    def files(self, args: argparse.Namespace) -> Files:
        protection = self.protection(args.protection)
        if not args.at:
            return self.api.files(protection["id"], self.point_id(protection, args.point))
        if (point_id := self.api.last_point_before(protection["id"], args.at)) is None:
            oldest = times.localize(protection["oldest_at"] or "")
            more = f"the oldest is from {oldest}" if oldest else "none is stored yet"
            raise CommandError(f"there is no point before that; {more}")
        self.say(f"that is point {point_id}; --point keeps to it, and is quicker the next time")
        return self.api.files(protection["id"], point_id)

    def page(self, files: Files, path: bytes, **query: object) -> Document:
        ask = functools.partial(files.page, paths.shown(path), **query)
        return once_open(ask, lambda: self.say("opening the point's disks"))


class List(_OfFiles, common.Lister):
    """List a folder of a point's disks"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument(
            "path",
            type=common.typed(paths.parse),
            metavar="<path>",
            help="as in the server, such as /etc or /",
        )

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        files, path = self.files(parsed_args), parsed_args.path
        found = (page := self.page(files, path, limit=_PAGE))["files"]
        while page["links"]:
            page = self.page(files, path, limit=_PAGE, marker=found[-1]["name"])
            found += page["files"]
        for each in found:
            if each["problem"]:
                self.say(f"warning: '{each['path']}' cannot be read: {each['problem']}")
        return common.table(found, "name", "type", "size", "modified_at", "mode", "target")


def _pieces(files: Files, path: bytes) -> Iterator[bytes]:
    with once_open(functools.partial(files.download, paths.shown(path), tar=True)) as reply:
        try:
            yield from reply.iter_content(_PIECE)
        except requests.RequestException:
            raise CommandError("the download broke off; try again") from None


class Save(_OfFiles):
    """Copy files and folders out of a point's disks"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument(
            "paths", nargs="+", type=common.typed(paths.parse), metavar="<path>", help=_PATH_HELP
        )
        parser.add_argument(
            "--output", default=".", metavar="<folder>", help="where they go (default: here)"
        )

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        wanted, output = parsed_args.paths, Path(parsed_args.output)
        try:
            saving.check_free(wanted, output)
            files = self.files(parsed_args)
            for path in wanted:
                for warning in self.page(files, path, limit=1)["warnings"]:
                    self.say(f"warning: {warning}")
            for path in wanted:
                print(saving.save(_pieces(files, path), path, output), file=self.app.stdout)
        except ConSnapError as error:
            raise CommandError(str(error)) from None
