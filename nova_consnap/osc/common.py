"""What the commands share: arguments, names, and how values are shown."""

import argparse
import functools
import re
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

from keystoneauth1.exceptions import EndpointNotFound
from osc_lib.command import command
from osc_lib.exceptions import CommandError

from consnap_agent import times, units
from consnap_agent.errors import InvalidValue
from consnap_agent.stamps import reading
from nova_consnap.osc.client import ApiError, Client, Collection, Document
from nova_consnap.osc.showing import shown

Table = tuple[Sequence[str], Iterable[Any]]

PROTECTION_HELP = "the protection, by its server's name or id, or by its own id"
_UUID = re.compile("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class NoMatch(CommandError):
    """Nothing has that name or id."""


def details(document: Document) -> Table:
    return list(document), [shown(name, value) for name, value in document.items()]


def table(documents: Iterable[Document], *names: str) -> Table:
    words = {"Id": "ID", "Io": "IO", "Ms": "ms"}
    titles = [" ".join(words.get(w, w) for w in name.title().split("_")) for name in names]
    return titles, [[shown(name, each.get(name)) for name in names] for each in documents]


def is_for_people(args: argparse.Namespace) -> bool:
    return getattr(args, "formatter", "") == "table"


def columns(args: argparse.Namespace, fixed: Sequence[str], for_people: Sequence[str]) -> list[str]:
    """Programs count on the `fixed` ones, and in their order. With -c, any can be had."""
    if getattr(args, "columns", None):
        return list(dict.fromkeys([*fixed, *for_people]))
    return list(for_people if is_for_people(args) else fixed)


def _refuse(parser: argparse.ArgumentParser, message: str) -> NoReturn:
    """argparse's own would bury the cause under a page of usage."""
    hint = "" if "; " in message else f"; see `{parser.prog} --help`"
    parser.exit(2, f"{message.removeprefix('argument ')}{hint}\n")


def typed(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """For argparse, which would otherwise hide the cause."""

    def convert(text: str) -> Any:
        try:
            return parse(text)
        except InvalidValue as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _for_the_cloud(text: str, *, is_past: bool) -> str:
    """A time of day is in this machine's zone, and `ago` is left for the cloud's clock."""
    found = reading.read(text, now := time.time_ns(), None, takes_days=not is_past)
    if is_past:
        times.check_past(text, found, now)
    if not found.is_relative:
        return times.format_time(found.instant)
    # In a form that every release of the API reads
    return f"{units.exact_duration(now - found.instant)} ago" if found.instant < now else "now"


@typed
def moment(text: str) -> str:
    """For an end of a span."""
    return _for_the_cloud(text, is_past=False)


@typed
def past_moment(text: str) -> str:
    return _for_the_cloud(text, is_past=True)


def positive(text: str) -> int:
    if not text.strip().isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)


def add_paging(parser: argparse.ArgumentParser, *, all_projects: bool = True) -> None:
    parser.add_argument("--limit", type=positive, metavar="<count>", help="list at most so many")
    parser.add_argument("--marker", metavar="<id>", help="start after this one")
    if all_projects:
        parser.add_argument("--all-projects", action="store_true", help="every project's (admin)")


def add_when(parser: argparse.ArgumentParser) -> None:
    when = parser.add_mutually_exclusive_group(required=True)
    when.add_argument(
        "--at",
        type=past_moment,
        metavar="<time>",
        help="the last point at or before this, such as '5 minutes ago', 14:30 or a log's time",
    )
    when.add_argument("--point", metavar="<point>", help="its id, or its pin's name")


def picked(args: argparse.Namespace, *names: str) -> Document:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def by_id(collection: Collection, text: str) -> list[Document]:
    id = text.strip().lower()
    try:
        return [collection.get(id)] if _UUID.fullmatch(id) else []
    except ApiError as error:
        if error.status != 404:
            raise
        return []


def _only(found: list[Document], noun: str, text: str) -> Document:
    if len(found) > 1:
        ids = ", ".join(each["id"] for each in found)
        raise CommandError(f"{text!r} could be more than one {noun}; give one of {ids}")
    if not found:
        raise NoMatch(f"there is no {noun} for {text!r}; `openstack consnap {noun} list` has them")
    return found[0]


class Command(command.Command):
    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        """For a command's own arguments."""

    def get_parser(self, prog_name: str) -> Any:
        parser = super().get_parser(prog_name)
        parser.error = functools.partial(_refuse, parser)  # type: ignore[method-assign]
        self.add_arguments(parser)
        return parser

    def run(self, parsed_args: argparse.Namespace) -> int:
        try:
            return super().run(parsed_args)
        except ApiError as error:
            raise CommandError(times.localize(str(error))) from None
        except EndpointNotFound as error:
            raise CommandError(f"this cloud's catalog lacks a service: {error}") from None

    @property
    def clients(self) -> Any:
        return self.app.client_manager

    @property
    def api(self) -> Client:
        client: Client = self.clients.consnap
        return client

    def say(self, line: str) -> None:
        """Beside the output proper, which may be JSON."""
        print(times.localize(line), file=self.app.stderr, flush=True)

    def warn(self, protection: Document) -> None:
        # An API of the first release gives none.
        for warning in protection.get("warnings", ()):
            self.say(f"warning: {warning['reason']}")

    def policy(self, text: str) -> Document:
        policies, name = self.api.policies, " ".join(text.split())
        return _only(by_id(policies, name) or list(policies.list(name=name)), "policy", text)

    def protection(self, text: str) -> Document:
        protections, name = self.api.protections, text.strip()
        found = by_id(protections, name)
        if not found and _UUID.fullmatch(name.lower()):
            found = list(protections.list(server_id=name.lower()))
        if not found:
            found = list(protections.list(name=name))
        # A protection may know its server by an earlier name, which another server has now.
        if not _UUID.fullmatch(name.lower()) and (server := self.clients.compute.find_server(name)):
            found = [each for each in found if each["status"] == "ended"]
            found = list(protections.list(server_id=server.id)) or found
        live = [each for each in found if each["status"] != "deleting"]
        return _only(live or found, "protection", text)

    def point_id(self, protection: Document, text: str) -> int:
        if text.strip().isdecimal():
            return int(text)
        pinned = self.api.points(protection["id"]).list(pinned=True)
        named = [point["id"] for point in pinned if point["name"] == " ".join(text.split()) != ""]
        if len(named) != 1:
            raise CommandError(f"{len(named) or 'no'} points are named {text!r}; give an id")
        return int(named[0])


class ShowOne(Command, command.ShowOne):
    pass


class Lister(Command, command.Lister):
    pass
