import argparse
import time

from osc_lib.exceptions import CommandError

from consnap_agent import times, units
from nova_consnap.osc import common
from nova_consnap.osc.client import ApiError, Document
from nova_consnap.osc.common import Table


def _has_started(protection: Document) -> bool:
    return bool(protection["status"] != "starting")


def _reach(protection: Document) -> str | None:
    """From the present to the oldest point."""
    if not protection["oldest_at"]:
        return None
    now = time.time_ns()
    return units.format_span(max(now - times.parse_time(protection["oldest_at"], now), 0))


class _OfProtection(common.Command):
    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("protection", metavar="<protection>", help=common.PROTECTION_HELP)

    def update(self, args: argparse.Namespace, **values: object) -> None:
        self.warn(self.api.protections.update(self.protection(args.protection)["id"], **values))


class Create(common.ShowOne):
    """Protect a server"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("server", metavar="<server>", help="name or id")
        parser.add_argument("--policy", metavar="<policy>", help="default: the cloud's")
        parser.add_argument("--wait", action="store_true", help="until the first point is stored")

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        args, protections = parsed_args, self.api.protections
        server = self.clients.compute.find_server(args.server.strip(), ignore_missing=False)
        policy = {"policy_id": self.policy(args.policy)["id"]} if args.policy else {}
        protection = protections.create(server_id=server.id, **policy)
        if args.wait:
            self.say(f"protection {protection['id']}: waiting for the first point")
            *_, protection = protections.watch(protection["id"], _has_started)
            if protection["status"] not in ("protecting", "limited", "behind"):
                raise CommandError(
                    f"the protection is created, but {protection['status']}: {protection['reason']}"
                )
        self.warn(protection)
        return common.details(protection)


class List(common.Lister):
    """List protections"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        common.add_paging(parser)
        parser.add_argument(
            "--unhealthy",
            action="store_true",
            help="only those limited, behind, blocked or unknown",
        )
        parser.add_argument("--long", action="store_true", help="with more columns")

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        query = common.picked(parsed_args, "limit", "marker", "all_projects", "unhealthy")
        names = ["id", "name", "status", "policy_name", "newest_at", "achieved_interval_ms", "size"]
        more = ["reason", "engine", "server_id", "project_id", "oldest_at", "host"]
        more = [*more, "encrypted", "copy"] if parsed_args.long else []
        for_people = [*names[:4], "goes_back", *names[4:], *more]
        found = (each | {"goes_back": _reach(each)} for each in self.api.protections.list(**query))
        return common.table(found, *common.columns(parsed_args, names + more, for_people))


class Show(_OfProtection, common.ShowOne):
    """Show a protection, and how it is getting on"""

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        return common.details(self.protection(parsed_args.protection))


class Set(_OfProtection):
    """Give a protection another policy"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--policy", required=True, metavar="<policy>", help="name or id")

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        self.update(parsed_args, policy_id=self.policy(parsed_args.policy)["id"])


class Suspend(_OfProtection):
    """Stop taking points, and keep the history"""

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        self.update(parsed_args, suspended=True)


class Resume(_OfProtection):
    """Take points again"""

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        self.update(parsed_args, suspended=False)


class Delete(common.Command):
    """End protections, and delete all their points"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "protections", nargs="+", metavar="<protection>", help=common.PROTECTION_HELP
        )
        parser.add_argument("--wait", action="store_true", help="until the points are gone")

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        ids = {self.protection(text)["id"]: None for text in parsed_args.protections}
        for protection_id in ids:
            self.api.protections.delete(protection_id)
        for protection_id in ids if parsed_args.wait else ():
            try:
                for _ in self.api.protections.watch(protection_id, lambda protection: False):
                    pass
            except ApiError as error:
                if error.status != 404:
                    raise
