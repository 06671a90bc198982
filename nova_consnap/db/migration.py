"""Bringing the schema up to date."""

from pathlib import Path

from alembic import command, config, script
from alembic.runtime.migration import MigrationContext

from nova_consnap.db.database import Database


def _config() -> config.Config:
    alembic = config.Config()
    location = str(Path(__file__).with_name("migrations"))
    alembic.set_main_option("script_location", location.replace("%", "%%"))
    return alembic


def sync(database: Database) -> None:
    alembic = _config()
    with database.transaction() as alembic.attributes["connection"]:
        command.upgrade(alembic, "head")


def version(database: Database) -> str | None:
    with database.transaction() as connection:
        return MigrationContext.configure(connection).get_current_revision()


def known_versions() -> list[str]:
    """Newest first."""
    return [
        each.revision for each in script.ScriptDirectory.from_config(_config()).walk_revisions()
    ]


def problem(database: Database) -> str:
    """Return why this release cannot use the database, or nothing."""
    present, known = version(database), known_versions()
    if present == known[0]:
        return ""
    if present is None or present in known:
        return "the database's schema is out of date; run `consnap-manage db sync`"
    return f"the database has schema {present}, of a later release; upgrade ConSnap"
