import argparse

from nova_consnap.osc import common
from nova_consnap.osc.common import Table


class List(common.Lister):
    """List the agents"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        common.add_paging(parser, all_projects=False)
        parser.add_argument("--long", action="store_true", help="with more columns")

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        names = ["host", "state", "seen_at", "protections", "free", "pool_id"]
        if parsed_args.long:
            names += ["capacity", "reclamations", "version", "abilities"]
        found = self.api.services.list(**common.picked(parsed_args, "limit", "marker"))
        return common.table(found, *names)


class Delete(common.Command):
    """Forget an agent that is down for good"""

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("host", metavar="<host>")

    def take_action(self, parsed_args: argparse.Namespace) -> None:
        self.api.services.delete(parsed_args.host.strip())


class ListReclamations(common.Lister):
    """List the running reclamations, then the first 1,000 of the queue"""

    def take_action(self, parsed_args: argparse.Namespace) -> Table:
        names = "store", "name", "state", "host", "size", "max_size", "reclaimed_at", "error"
        return common.table(self.api.reclamations.list(), *names)
