"""consnap-manage"""

import sys
from typing import Any

from oslo_config import cfg

from consnap_agent.errors import ConSnapError
from consnap_agent.service import daemon, rpc
from nova_consnap import conf
from nova_consnap.controller import catalogue
from nova_consnap.controller.cloud import Cloud
from nova_consnap.db import migration
from nova_consnap.db.database import Database


def _sync(config: cfg.ConfigOpts) -> None:
    """Create the schema, or bring it up to date."""
    database = Database(config)
    if migration.version(database) not in (None, *migration.known_versions()):
        raise ConSnapError(migration.problem(database))
    migration.sync(database)


def _version(config: cfg.ConfigOpts) -> None:
    """Print the schema's version."""
    print(migration.version(Database(config)) or "none")


def _rebuild(config: cfg.ConfigOpts) -> None:
    """Add the protections and policies that the stores have and the database lacks."""
    cloud = Cloud.connect(config, rpc.transport(config))
    if problem := migration.problem(cloud.db):
        raise ConSnapError(problem)
    outcome = catalogue.rebuild(cloud)
    if not outcome.pools and not outcome.problems:
        raise ConSnapError("no agent has reported; start the controller, and wait for the agents")
    print(
        f"added {outcome.protections} protections and {outcome.stores} stores, from "
        f"{outcome.pools} pools"
    )
    if outcome.problems:
        raise ConSnapError("left out:\n" + "\n".join(outcome.problems))


_COMMANDS = {"db": {"sync": _sync, "version": _version}, "catalogue": {"rebuild": _rebuild}}


def _add_parsers(subparsers: Any) -> None:
    for noun, actions in _COMMANDS.items():
        verbs = subparsers.add_parser(noun, help=", ".join(actions)).add_subparsers(required=True)
        for verb, action in actions.items():
            verbs.add_parser(verb, help=action.__doc__).set_defaults(action=action)


def _run() -> None:
    config = conf.create()
    config.register_cli_opt(cfg.SubCommandOpt("command", handler=_add_parsers))
    conf.parse(config, sys.argv[1:]).command.action(config)


def main() -> None:
    daemon.run(_run)
