import argparse

from osc_lib.exceptions import CommandError

from nova_consnap.osc import common
from nova_consnap.osc.common import Table

_SETTINGS = ("name", "interval", "retention", "max_size", "io_limit", "copy_target")


def _add_pace(parser: argparse.ArgumentParser, required: bool) -> None:
    parser.add_argument(
        "--interval", required=required, metavar="<duration>", help="between points, such as 100ms"
    )
    parser.add_argument(
        "--retention",
        "--retain",
        required=required,
        metavar="<tiers>",
        help="which points to keep, such as all:10m,1s:1h,1m:1d",
    )


def _add_limits(parser: argparse.ArgumentParser) -> argparse._MutuallyExclusiveGroup:
    parser.add_argument(
        "--max-size", metavar="<size>", help="the cap on each history, such as 50GB"
    )
    parser.add_argument(
        "--copy-to",
        dest="copy_target",
        metavar="<target>",
        help="have points copied there; `openstack consnap target list` has the choices",
    )
    allowance = parser.add_mutually_exclusive_group()
    allowance.add_argument(
        "--io-limit", metavar="<rate>", help="for a server's disks and its protection, such as 60MB"
    )
    return allowance


class Create(common.ShowOne):
    """Create a protection policy"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("name", metavar="<name>")
        _add_pace(parser, required=True)
        _add_limits(parser)
        parser.add_argument("--public", action="store_true", help="for every project (admin)")

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        values = common.picked(parsed_args, *_SETTINGS)
        return common.details(self.api.policies.create(**values, is_public=parsed_args.public))


class List(common.Lister):
    """List protection policies"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        common.add_paging(parser)

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        found = self.api.policies.list(
            **common.picked(parsed_args, "limit", "marker", "all_projects")
        )
        return common.table(found, "id", *_SETTINGS[:-1], "is_public", "copy_target")


class Show(common.ShowOne):
    """Show a protection policy"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("policy", metavar="<policy>", help="name or id")

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        return common.details(self.policy(parsed_args.policy))


class Set(common.Command):
    """Change a policy, and so every protection under it"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("policy", metavar="<policy>", help="name or id")
        parser.add_argument("--name", metavar="<name>")
        _add_pace(parser, required=False)
        _add_limits(parser).add_argument("--no-io-limit", action="store_true", help="remove it")
        parser.add_argument(
            "--no-copy", action="store_true", help="stop copying; what is copied stays its time"
        )

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        values = common.picked(parsed_args, *_SETTINGS)
        if parsed_args.no_io_limit:
            values["io_limit"] = None
        if parsed_args.no_copy:
            if "copy_target" in values:
                raise CommandError("give --copy-to or --no-copy, and not both")
            values["copy_target"] = None
        if not values:
            raise CommandError("say what to change; --help lists the options")
        self.api.policies.update(self.policy(parsed_args.policy)["id"], **values)


class Delete(common.Command):
    """Delete protection policies"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("policies", nargs="+", metavar="<policy>", help="name or id")

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        for policy_id in {self.policy(text)["id"]: None for text in parsed_args.policies}:
            self.api.policies.delete(policy_id)


class ListTargets(common.Lister):
    """List the places to which a policy can have points copied"""

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        return common.table(self.api.targets.list(), "name", "description", "retention", "lock_ms")


class Preview(common.Lister):
    """Show what a retention would keep"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        _add_pace(parser, required=True)

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        tiers = self.api.preview(parsed_args.interval, parsed_args.retention)["tiers"]
        return common.table(tiers, "tier", "spacing_ms", "points")
