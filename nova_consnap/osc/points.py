import argparse
import itertools

from nova_consnap.osc import common
from nova_consnap.osc.client import Collection, Document
from nova_consnap.osc.common import Table


def _add_protection(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("protection", metavar="<protection>", help=common.PROTECTION_HELP)


def _add_range(parser: argparse.ArgumentParser) -> None:
    for name, word in (("--since", "from"), ("--until", "before")):
        text = f"{word} this time, such as 14:30 or '5 minutes ago'"
        parser.add_argument(name, type=common.moment, metavar="<time>", help=text)


def _ways(point: Document) -> str:
    ways = point.get("restorable", {}).items()
    return ", ".join(n.replace("_", " ") for n, way in ways if n != "disks" and way["possible"])


class _OfPoint(common.Command):
    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        _add_protection(parser)
        parser.add_argument("point", metavar="<point>", help="its id, or its pin's name")

    def locate(self, args: argparse.Namespace) -> tuple[Collection, int]:
        protection = self.protection(args.protection)
        return self.api.points(protection["id"]), self.point_id(protection, args.point)


class Create(common.ShowOne):
    """Take a point now"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        _add_protection(parser)
        parser.add_argument(
            "--pin", dest="pinned", action="store_const", const=True, help="keep it"
        )
        parser.add_argument("--name", metavar="<name>", help="pin it under this name")

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        points = self.api.points(self.protection(parsed_args.protection)["id"])
        return common.details(points.create(**common.picked(parsed_args, "pinned", "name")))


class List(common.Lister):
    """List a protection's points, oldest first"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        _add_protection(parser)
        _add_range(parser)
        parser.add_argument("--pinned", action="store_true", help="only those that are pinned")
        parser.add_argument("--long", action="store_true", help="with the ways to restore each")
        common.add_paging(parser, all_projects=False)

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        query = common.picked(parsed_args, "since", "until", "pinned", "limit", "marker")
        points = self.api.points(self.protection(parsed_args.protection)["id"])
        names = ["id", "taken_at", "kind", "changed_bytes", "pinned", "name", "copied"]
        if not parsed_args.long:
            return common.table(points.list(**query), *names)
        found = points.list(restorable=True, **query)
        return common.table((each | {"ways": _ways(each)} for each in found), *names, "ways")


class Timeline(common.Lister):
    """Show how much changed when"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        _add_protection(parser)
        _add_range(parser)
        parser.add_argument(
            "--buckets", type=common.positive, default=20, metavar="<count>", help="default: 20"
        )

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        query = common.picked(parsed_args, "since", "until", "buckets")
        protection = self.protection(parsed_args.protection)
        timeline = self.api.timeline(protection["id"], **query)
        rows = timeline["buckets"]
        if common.is_for_people(parsed_args):
            rows = self._filled(protection, timeline)
            if not rows:
                self.say("there are no points in that time")
        return common.table(rows, "start", "points", "changed_bytes", "last_point_id", "copied")

    def _filled(self, protection: Document, timeline: Document) -> list[Document]:
        """The rows spread over the time that has points. A gap takes one of them."""
        rows = timeline["buckets"]
        filled = [index for index, row in enumerate(rows) if row["points"]]
        if 0 < len(filled) < len(rows):
            # The API writes all times alike, so they compare as text.
            edges = [*(row["start"] for row in rows), timeline["until"]]
            begun = protection["oldest_at"] or protection["created_at"]
            since, until = edges[filled[0]], edges[filled[-1] + 1]
            since = begun if since < begun < edges[filled[0] + 1] else since
            count = min(sum(row["points"] for row in rows), len(rows))
            rows = self.api.timeline(protection["id"], since=since, until=until, buckets=count)[
                "buckets"
            ]
        kept = [
            row
            for before, row in itertools.pairwise([{"points": 0}, *rows])
            if row["points"] or before["points"]
        ]
        return kept if not kept or kept[-1]["points"] else kept[:-1]


class Show(_OfPoint, common.ShowOne):
    """Show a point, and how it can be restored"""

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        points, point_id = self.locate(parsed_args)
        return common.details(points.get(point_id))


class Pin(_OfPoint):
    """Keep a point, whatever the retention and the cap say"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--name", metavar="<name>", help="accepted in place of its id")

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        points, point_id = self.locate(parsed_args)
        points.update(point_id, pinned=True, **common.picked(parsed_args, "name"))


class Unpin(_OfPoint):
    """Let the retention decide about a point again"""

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        points, point_id = self.locate(parsed_args)
        points.update(point_id, pinned=False)
