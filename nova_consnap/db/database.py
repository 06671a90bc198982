"""Connections and transactions."""

import contextlib
import secrets
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import TypeVar

import sqlalchemy as sa
from oslo_config import cfg
from oslo_db import api as oslo_api
from oslo_db import exception
from oslo_db.sqlalchemy import enginefacade

from consnap_agent.errors import InvalidValue
from consnap_agent.service.refusals import Unavailable

_T = TypeVar("_T")


def new_id() -> str:
    """A version 7 UUID. Ids sort by age, so a listing's marker need not exist any more."""
    milliseconds, rest = divmod(time.time_ns(), 10**6)
    head = milliseconds << 16 | 7 << 12 | rest * 4096 // 10**6
    return str(uuid.UUID(int=head << 64 | 2 << 62 | secrets.randbits(62)))


def _full_unicode(connection: str) -> str:
    """MySQL's `utf8`, which OpenStack's URLs name or get by default, cannot hold every name."""
    try:
        url = sa.make_url(connection)
    except sa.exc.ArgumentError:
        raise InvalidValue("[database] connection is not a database's URL") from None
    if url.get_backend_name() not in ("mysql", "mariadb"):
        return connection
    return url.update_query_dict({"charset": "utf8mb4"}).render_as_string(hide_password=False)


class Database:
    def __init__(self, conf: cfg.ConfigOpts) -> None:
        if not conf.database.connection:
            raise InvalidValue("there is no database; set [database] connection")
        self._context = enginefacade.transaction_context()
        # With no retries of its own, a database that is away gives a quick answer.
        options = {"connection": _full_unicode(conf.database.connection), "max_retries": 0}
        self._context.configure(**dict(conf.database) | options, sqlite_fk=True)
        # SQLite fails a second writer where others would make it wait.
        is_sqlite = conf.database.connection.startswith("sqlite")
        self._turn = threading.RLock() if is_sqlite else contextlib.nullcontext()

    @property
    def engine(self) -> sa.Engine:
        engine: sa.Engine = self._context.writer.get_engine()
        return engine

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        try:
            with self._turn, self.engine.begin() as connection:
                yield connection
        except exception.DBConnectionError as error:
            raise Unavailable("the database does not answer; try again later") from error

    def write(self, work: Callable[[sa.Connection], _T]) -> _T:
        """Run `work` in a transaction, again if it loses a deadlock."""

        def attempt() -> _T:
            with self.transaction() as connection:
                return work(connection)

        retrying = oslo_api.wrap_db_retry(
            retry_on_deadlock=True, max_retries=5, retry_interval=0.05, jitter=True
        )
        result: _T = retrying(attempt)()
        return result
