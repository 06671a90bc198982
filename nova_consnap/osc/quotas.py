import argparse
import re

from osc_lib.exceptions import CommandError

from nova_consnap.osc import common, typed
from nova_consnap.osc.client import Document
from nova_consnap.osc.common import Table


class _OfProject(common.Command):
    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("project", nargs="?", metavar="<project>", help="default: your own")

    def project_id(self, args: argparse.Namespace) -> str:
        own = self.clients.auth_ref
        if args.project in (None, own.project_name):
            return str(own.project_id)
        if re.fullmatch("[0-9a-f]{32}", args.project):
            return str(args.project)
        return str(self.clients.sdk_connection.identity.find_project(args.project, False).id)


def _flat(quota: Document) -> Document:
    used = {f"used_{name}": value for name, value in quota.pop("usage").items()}
    return quota | used


class List(common.Lister):
    """List the quotas of the projects that have protections, or quotas of their own"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        common.add_paging(parser, all_projects=False)

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        found = self.api.quotas.list(**common.picked(parsed_args, "limit", "marker"))
        names = "protections", "used_protections", "bytes", "used_bytes", "min_interval_ms"
        return common.table(map(_flat, found), "project_id", *names)


class Show(_OfProject, common.ShowOne):
    """Show a project's quotas, and what it uses"""

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        return common.details(_flat(self.api.quotas.get(self.project_id(parsed_args))))


class Set(_OfProject):
    """Set a project's quotas"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--protections", type=int, metavar="<count>", help="-1 for any")
        parser.add_argument(
            "--bytes",
            type=common.typed(typed.size_or_any),
            metavar="<size>",
            help="for what is stored, and the sum of the caps, such as 500GB; -1 for any",
        )
        parser.add_argument(
            "--min-interval",
            dest="min_interval_ms",
            type=common.typed(typed.milliseconds),
            metavar="<duration>",
            help="the shortest interval, such as 100ms",
        )

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        if not (values := common.picked(parsed_args, "protections", "bytes", "min_interval_ms")):
            raise CommandError("say what to change; --help lists the options")
        self.api.quotas.update(self.project_id(parsed_args), **values)


class Delete(_OfProject):
    """Give a project the default quotas again"""

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        self.api.quotas.delete(self.project_id(parsed_args))
