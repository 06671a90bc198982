"""consnap-manage"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

from oslo_config import cfg

from consnap_agent import times
from consnap_agent.copies.targets.address import FOLDER
from consnap_agent.errors import ConSnapError, InvalidValue
from consnap_agent.service import daemon, rpc
from nova_consnap import conf
from nova_consnap.controller import catalogue
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies.adoption import Adoption, Wishes
from nova_consnap.controller.keys import changing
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


def _cloud(config: cfg.ConfigOpts) -> Cloud:
    cloud = Cloud.connect(config, rpc.transport(config))
    if problem := migration.problem(cloud.db):
        raise ConSnapError(problem)
    return cloud


def _name_problems(outcome: catalogue.Outcome) -> None:
    if outcome.problems:
        raise ConSnapError("left out:\n" + "\n".join(outcome.problems))


def _rebuild(config: cfg.ConfigOpts) -> None:
    """Add the protections and policies that the stores have and the database lacks."""
    outcome = catalogue.rebuild(_cloud(config))
    if not outcome.pools and not outcome.problems:
        raise ConSnapError("no agent has reported; start the controller, and wait for the agents")
    print(
        f"added {outcome.protections} protections and {outcome.stores} stores, from "
        f"{outcome.pools} pools"
    )
    _name_problems(outcome)


def _project_pair(text: str) -> tuple[str, str]:
    old, _, new = (part.strip() for part in text.partition("="))
    if not old or not new:
        raise InvalidValue(f"--project: {text!r} is not two ids; write it as OLD=NEW")
    return old, new


def _adopt(config: cfg.ConfigOpts) -> None:
    """Add the histories that a target has and the database lacks, so that they can be restored."""
    given, cloud = config.command, _cloud(config)
    if not (target := cloud.targets.get(given.target.strip().lower())):
        raise InvalidValue(f"there is no target {given.target!r}; add it to [copies] targets")
    if given.before and target.address.kind == FOLDER:
        raise InvalidValue("--before is for S3 and Swift; leave it out")
    if given.keys and not given.keys.is_dir():
        raise InvalidValue(f"--keys: {str(given.keys)!r} is no folder; give that of `key export`")
    before = times.parse_past(given.before, time.time_ns()) if given.before else None
    projects = dict(map(_project_pair, given.project))
    adoption = Adoption(cloud, target, Wishes(projects, before, given.keys, given.clear_too))
    adoption.run()
    for note in adoption.notes:
        print(f"warning: {note}")
    print(
        f"adopted {adoption.outcome.protections} protections and {adoption.outcome.stores} copies"
    )
    _name_problems(adoption.outcome)


def _give_new_keys(config: cfg.ConfigOpts, *, to_clear_ones: bool) -> int:
    ids = [each.strip().lower() for each in config.command.protections]
    return len(list(changing.give_new_keys(_cloud(config), ids, to_clear_ones=to_clear_ones)))


def _encrypt(config: cfg.ConfigOpts) -> None:
    """Have clear histories encrypted. Each takes no points while its own store is converted."""
    count = _give_new_keys(config, to_clear_ones=True)
    print(f"{count} protections have got a key; each shows `encrypted` once its agents are done")


def _drop_clear(config: cfg.ConfigOpts) -> None:
    """Delete the copies that histories had before they were encrypted, with all their points."""
    count, waiting = _cloud(config).db.write(changing.drop_clear_copies)
    print(f"{count} clear copies will be deleted, each once its lock has lapsed")
    if waiting:
        raise ConSnapError(
            f"{waiting} more are in use, or have no encrypted successor yet; try again later"
        )


def _rotate(config: cfg.ConfigOpts) -> None:
    """Give encrypted histories new wrapping keys. No point is rewritten."""
    count = _give_new_keys(config, to_clear_ones=False)
    print(
        f"{count} protections have got a new key; each old one is destroyed once nothing needs it"
    )


def _export(config: cfg.ConfigOpts) -> None:
    """Write each key to a file, with which its copies can be read without this cloud."""
    written, count = changing.export(_cloud(config), config.command.folder)
    print(f"wrote {written} key files, and {count - written} were there; guard them well")


_COMMANDS = {
    "db": {"sync": _sync, "version": _version},
    "catalogue": {"rebuild": _rebuild},
    "copy": {"adopt": _adopt, "drop-clear": _drop_clear},
    "key": {"encrypt": _encrypt, "rotate": _rotate, "export": _export},
}


def _add_arguments(parsers: dict[object, argparse.ArgumentParser]) -> None:
    for action in (_encrypt, _rotate):
        parsers[action].add_argument("protections", nargs="*", metavar="ID", help="default: all")
    parsers[_export].add_argument("folder", type=Path, help="made if missing")
    add = parsers[_adopt].add_argument
    add("target", help="its name in [copies] targets")
    add("--project", action="append", default=[], metavar="OLD=NEW", help="by id; can be repeated")
    add("--keys", type=Path, metavar="FOLDER", help="from `key export`, if the key manager is lost")
    add("--before", metavar="TIME", help="pass over all that the target has received since then")
    add("--clear-too", action="store_true", help="take copies that are not encrypted as well")


def _add_parsers(subparsers: Any) -> None:
    parsers: dict[object, argparse.ArgumentParser] = {}
    for noun, actions in _COMMANDS.items():
        verbs = subparsers.add_parser(noun, help=", ".join(actions)).add_subparsers(required=True)
        for verb, action in actions.items():
            parsers[action] = verbs.add_parser(verb, help=action.__doc__)
            parsers[action].set_defaults(action=action)
    _add_arguments(parsers)


def _run() -> None:
    config = conf.create()
    config.register_cli_opt(cfg.SubCommandOpt("command", handler=_add_parsers))
    for warning in conf.ignored(conf.parse(config, sys.argv[1:])):
        print(f"warning: {warning}", file=sys.stderr)
    config.command.action(config)


def main() -> None:
    daemon.run(_run)
