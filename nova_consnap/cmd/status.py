"""consnap-status"""

import functools
import sys
from importlib import metadata

import sqlalchemy as sa
from oslo_config import cfg
from oslo_upgradecheck import upgradecheck
from oslo_upgradecheck.upgradecheck import Code, Result

from consnap_agent import config_files
from consnap_agent.errors import ConSnapError
from consnap_agent.service import daemon
from nova_consnap import conf
from nova_consnap.db import migration
from nova_consnap.db.database import Database
from nova_consnap.db.tables import restores, services


class Checks(upgradecheck.UpgradeCommands):
    """The configuration is parsed only after this is made."""

    def __init__(self, config: cfg.ConfigOpts) -> None:
        self._config = config

    @functools.cached_property
    def _database(self) -> Database:
        return Database(self._config)

    @functools.cached_property
    def _problem(self) -> str:
        try:
            return migration.problem(self._database)
        except ConSnapError as error:
            return str(error)

    def _schema(self) -> Result:
        return Result(Code.FAILURE, self._problem) if self._problem else Result(Code.SUCCESS)

    def _warn_of(self, query: sa.Select[str], text: str) -> Result:
        if self._problem:
            return Result(Code.WARNING, "this needs the database")
        with self._database.transaction() as db:
            found = db.scalars(query.limit(10)).all()
        return (
            Result(Code.WARNING, f"{text}: {', '.join(found)}") if found else Result(Code.SUCCESS)
        )

    def _restores(self) -> Result:
        running = sa.select(restores.c.id).filter_by(finished_at=None)
        return self._warn_of(running, "restarting an agent would delay these")

    def _agents(self) -> Result:
        other = sa.select(services.c.host).where(services.c.version != metadata.version("consnap"))
        return self._warn_of(other, "these run another release")

    def _configuration(self) -> Result:
        warnings = "\n".join(conf.ignored(self._config))
        return Result(Code.WARNING, warnings) if warnings else Result(Code.SUCCESS)

    _upgrade_checks = (
        ("Configuration", _configuration),
        ("Database schema", _schema),
        ("Restores", _restores),
        ("Agents", _agents),
    )


def _run() -> None:
    config = conf.create()
    with config_files.reading():
        sys.exit(upgradecheck.main(config, "consnap", Checks(config), sys.argv[1:]))


def main() -> None:
    daemon.run(_run)
