import argparse
import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from cliff import lister

from consnap_agent import times
from consnap_agent.cli import cells, common
from consnap_agent.errors import InvalidValue, NoSuchFile, Unreadable
from consnap_agent.files import paths, saving, versions, viewing
from consnap_agent.files.tree import Entry
from consnap_agent.files.viewing import View
from consnap_agent.store import lineage, selection

_Table = tuple[Sequence[str], Iterable[Sequence[Any]]]

_PATH_HELP = "as in the guest, such as /etc/hosts"
_CACHE_NOTE = "What the guest had only in its page cache is not on the point's disks."
_OPENING = "opening the point's disks"


def _cells(file: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    shown = {**file, "modified_at": cells.moment(file.get("modified_at"), exact=False)}
    return list(map(shown.get, names))


class _OfPoint(common.StoreCommand):
    def get_epilog(self) -> str:
        return _CACHE_NOTE

    def view(self, args: argparse.Namespace) -> View:
        store = common.open_store(args)
        with store.reading() as history:
            return View.of(store, selection.find(history, args.point).id, common.settings(args))


class List(_OfPoint, lister.Lister):
    """List a folder of a point's disks."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("point", metavar="POINT", help=common.POINT_HELP)
        parser.add_argument("path", metavar="PATH", nargs="?", default="/", help=_PATH_HELP)

    def take_action(self, parsed_args: argparse.Namespace) -> _Table:
        view, path = self.view(parsed_args), paths.parse(parsed_args.path)
        with self.working(_OPENING):
            found = list(view.files(path))
        for each in found:
            if each["problem"]:
                self.note(f"warning: '{each['path']}' cannot be read: {each['problem']}")
        columns = "name", "type", "size", "modified_at", "mode", "uid", "gid", "target"
        return columns, [_cells(each, columns) for each in found]


class Get(_OfPoint):
    """Copy files and folders out of a point's disks."""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--output", required=True, type=common.path, metavar="DIR", help="where they go"
        )
        parser.add_argument("point", metavar="POINT", help=common.POINT_HELP)
        parser.add_argument("paths", metavar="PATH", nargs="+", type=common.path, help=_PATH_HELP)

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        wanted, output = list(map(paths.parse, parsed_args.paths)), Path(parsed_args.output)
        saving.check_free(wanted, output)
        view = self.view(parsed_args)
        # A slip in the last path must not come to light only after a long copy.
        with self.working(_OPENING):
            listings = [view.page(path, limit=0) for path in wanted]
        for listing in listings:
            for warning in listing["warnings"] if listing else ():
                self.note(f"warning: {warning}")
        for path in wanted:
            with self.working(f"saving {paths.quoted(path)}"):
                saved = saving.save(view.send(path), path, output)
            self.say(str(saved))


class History(common.StoreCommand, lister.Lister):
    """Find when a path appeared, changed and vanished."""

    def get_epilog(self) -> str:
        return _CACHE_NOTE

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--since", metavar="POINT", help="the first point (default: the oldest)"
        )
        parser.add_argument(
            "--until",
            default="latest",
            metavar="POINT",
            help="the last point, whose branch is followed (default: latest)",
        )
        for name, default, text in (
            ("--limit", 10, "find only the N newest versions"),
            ("--probes", 8, "look into at least N points, evenly spread"),
        ):
            text += f" (default: {default})"
            parser.add_argument(name, type=common.positive, default=default, metavar="N", help=text)
        parser.add_argument("path", metavar="PATH", type=common.path, help=_PATH_HELP)

    def take_action(self, parsed_args: argparse.Namespace) -> _Table:
        args, path = parsed_args, paths.parse(parsed_args.path)
        slots = viewing.slots_of(common.settings(args))
        with common.open_store(args).reading() as history:
            line = lineage.leading_to(history, selection.find(history, args.until))
            if args.since:
                line = line[line >= selection.find(history, args.since).id]
            if not (ids := line.tolist()):
                raise InvalidValue("--since is later than --until; swap them")
            probes = min(args.probes, len(ids))
            with self.working("looking into points"), versions.probing(history, slots) as prober:
                search = versions.search(len(ids), lambda at: prober.look(ids[at], path), probes)
                found = list(itertools.islice(search, min(args.limit, len(ids))))[::-1]
            taken_at = [history.point(ids[each.first]).taken_at for each in found]

        missed = "a change is missed if it left the size and the times as they were"
        if (stretch := -(-(len(ids) - 1) // probes)) > 1:
            missed += f", or was undone within {stretch} points (raise --probes)"
        if not found[0].first and not any(isinstance(each.finding, Entry) for each in found):
            if isinstance(reason := found[-1].finding, str):
                raise Unreadable(reason)
            raise NoSuchFile(f"no point that was looked into has {paths.quoted(path)}; {missed}")
        if found[0].first:
            self.note(f"there are earlier versions: add --until {ids[found[0].first - 1]}")
        self.note(f"{missed.capitalize()}. {_CACHE_NOTE}")
        rows = []
        for version, instant in zip(found, taken_at, strict=True):
            file = version.finding.to_json() if isinstance(version.finding, Entry) else {}
            span = ids[version.first], cells.moment(times.format_time(instant)), ids[version.last]
            rows.append([version.event, *span, *_cells(file, ("type", "size", "modified_at"))])
        return ("event", "point", "taken_at", "last_point", "type", "size", "modified_at"), rows
