"""What the commands share: arguments, names, and how values are shown."""

import argparse
import re
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from cliff import columns
from keystoneauth1.exceptions import EndpointNotFound
from osc_lib.command import command
from osc_lib.exceptions import CommandError

from consnap_agent import times, units
from consnap_agent.errors import InvalidValue
from nova_consnap.osc.client import ApiError, Client, Collection, Document

Table = tuple[Sequence[str], Iterable[Any]]

PROTECTION_HELP = "the protection, by its server's name or id, or by its own id"
_UUID = re.compile("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_SIZES = re.compile("(.*max_)?size|(.*_)?bytes|io_limit|capacity|free")


class _Size(columns.FormattableColumn[Any]):
    """Words in a table, and the number in JSON and YAML."""

    def human_readable(self) -> str:
        return "no limit" if self._value == -1 else units.format_size(self._value)


class _Warnings(columns.FormattableColumn[Any]):
    def human_readable(self) -> str:
        return "\n".join(warning["reason"] for warning in self._value)


class _Restorable(columns.FormattableColumn[Any]):
    def human_readable(self) -> str:
        words, lines = {True: "yes", False: "no: ", None: "not known: "}, []
        for name in ("in_place", "new_server", "new_volume"):
            way = self._value[name]
            lines.append(f"{name.replace('_', ' ')}: {words[way['possible']]}{way['reason']}")
        for disk in self._value["disks"]:
            volume = f", volume {disk['volume_id']}" if disk["volume_id"] else ""
            lines.append(f"disk {disk['name']}: {units.format_size(disk['size'])}{volume}")
        return "\n".join(lines)


class _Copy(columns.FormattableColumn[Any]):
    def human_readable(self) -> str:
        if not (copy := self._value):
            return "none"
        lines = [f"to {copy['target']}: {units.format_size(copy['size'])}"]
        if copy["lag_ms"] is not None:
            lines[0] += f", {units.format_duration(copy['lag_ms'] * units.MILLISECOND)} behind"
        if copy["newest_at"]:
            lines.append(f"from {copy['oldest_at']} to {copy['newest_at']}")
        if copy["locked_until"]:
            lines.append(f"locked until {copy['locked_until']}")
        return "\n".join(filter(None, [*lines, copy["error"]]))


def _shown(name: str, value: Any) -> Any:
    if name == "copy":
        return _Copy(value)
    if name == "warnings":
        return _Warnings(value)
    if name == "restorable":
        return _Restorable(value)
    return _Size(value) if _SIZES.fullmatch(name) and value is not None else value


def details(document: Document) -> Table:
    return list(document), [_shown(name, value) for name, value in document.items()]


def table(documents: Iterable[Document], *names: str) -> Table:
    words = {"Id": "ID", "Io": "IO", "Ms": "ms"}
    titles = [" ".join(words.get(w, w) for w in name.title().split("_")) for name in names]
    return titles, [[_shown(name, each.get(name)) for name in names] for each in documents]


def typed(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """For argparse, which would otherwise hide the cause."""

    def convert(text: str) -> Any:
        try:
            return parse(text)
        except InvalidValue as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


@typed
def moment(text: str) -> str:
    """A time of day is in this machine's zone, and `ago` is left for the cloud's clock."""
    instant = times.parse_time(text, time.time_ns())
    is_relative = units.tidy(text).lower().endswith(("ago", "now"))
    return text if is_relative else times.format_time(instant)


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
        type=moment,
        metavar="<time>",
        help="the last point at or before this, such as '5 minutes ago', 14:30 or now",
    )
    when.add_argument("--point", metavar="<point>", help="its id, or its pin's name")


def picked(args: argparse.Namespace, *names: str) -> Document:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _by_id(collection: Collection, text: str) -> list[Document]:
    try:
        return [collection.get(text.lower())] if _UUID.fullmatch(text.lower()) else []
    except ApiError as error:
        if error.status != 404:
            raise
        return []


def _only(found: list[Document], noun: str, text: str) -> Document:
    if len(found) > 1:
        ids = ", ".join(each["id"] for each in found)
        raise CommandError(f"{text!r} could be more than one {noun}; give one of {ids}")
    if not found:
        raise CommandError(
            f"there is no {noun} for {text!r}; `openstack consnap {noun} list` has them"
        )
    return found[0]


class Command(command.Command):
    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        """For a command's own arguments."""

    def get_parser(self, prog_name: str) -> Any:
        parser = super().get_parser(prog_name)
        self.add_arguments(parser)
        return parser

    def run(self, parsed_args: argparse.Namespace) -> int:
        try:
            return super().run(parsed_args)
        except ApiError as error:
            raise CommandError(str(error)) from None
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
        print(line, file=self.app.stderr, flush=True)

    def warn(self, protection: Document) -> None:
        # An API of the first release gives none.
        for warning in protection.get("warnings", ()):
            self.say(f"warning: {warning['reason']}")

    def policy(self, text: str) -> Document:
        policies, name = self.api.policies, " ".join(text.split())
        return _only(_by_id(policies, name) or list(policies.list(name=name)), "policy", text)

    def protection(self, text: str) -> Document:
        protections, name = self.api.protections, text.strip()
        found = _by_id(protections, name)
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
