"""What the commands share: the store and its options."""

import argparse
import functools
from typing import Any, NoReturn

from cliff import command

from consnap_agent import conf, plugins
from consnap_agent.errors import InvalidValue
from consnap_agent.store.store import Store

POINT_HELP = "an id, 'latest', a time (the last point at or before it) or '30s ago'"


def _usage_error(program: str, message: str) -> NoReturn:
    raise InvalidValue(f"{message}; see `{program} --help`")


def positive(text: str) -> int:
    try:
        if (number := int(text)) > 0:
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")


def path(text: str) -> str:
    if not text.strip():
        raise argparse.ArgumentTypeError("the path is empty")
    return text


class StoreCommand(command.Command):
    def get_parser(self, prog_name: str) -> Any:
        parser = super().get_parser(prog_name)
        parser.error = functools.partial(_usage_error, prog_name)  # type: ignore[method-assign]
        parser.add_argument(
            "--store", required=True, type=path, metavar="DIR", help="the VM's history"
        )
        parser.add_argument(
            "--config-file",
            action="append",
            default=[],
            metavar="FILE",
            help="settings to use in place of /etc/consnap/consnap.conf",
        )
        self.add_arguments(parser)
        return parser

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        """For a command's own arguments."""

    def open_store(self, args: argparse.Namespace, settings: conf.Settings | None = None) -> Store:
        backend = (settings or conf.load(args.config_file)).backend
        return Store(plugins.load("store_backend", backend)(args.store))

    def say(self, line: str) -> None:
        print(line, file=self.app.stdout)
