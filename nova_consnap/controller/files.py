"""A point's single files. Listings cross the broker, and downloads go round it."""

import hashlib
from typing import Any

import sqlalchemy as sa
from oslo_context.context import RequestContext

from consnap_agent.errors import Cause
from consnap_agent.service import rpc
from consnap_agent.service.messages import FileRequest
from consnap_agent.service.refusals import Conflict, Invalid, NotFound
from nova_consnap.controller import point_ids, scope
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies.places import InCopy
from nova_consnap.controller.histories import History, Source
from nova_consnap.controller.scope import Document
from nova_consnap.db.tables import services

# Two calls fit into the time that the API waits.
_AGENT_SECONDS = 14


def _host(history: History, store: Source) -> str:
    """A project keeps to one host of a pool, which so knows all its appliances there."""
    query = sa.select(services.c.host, services.c.abilities)
    hosts = history.hosts(store)
    with history.cloud.db.transaction() as db:
        rows = db.execute(query.where(services.c.host.in_(hosts))).all()
    if not (able := [row for row in rows if row.abilities.get("files")]):
        raise Conflict(
            "no compute node that holds the point has libguestfs and nbdkit, which read its files; "
            "ask the operator, or restore the disk as a volume",
            cause=Cause.NO_FILE_ACCESS,
        )

    def rank(row: Any) -> tuple[bool, bytes]:
        mix = hashlib.sha256(f"{row.host} {history.protection.project_id}".encode()).digest()
        return bool(row.abilities.get("transfer")), mix

    return str(max(able, key=rank).host)


class _Path:
    def __init__(self, history: History, point_id: int, path: str) -> None:
        _, point = point_ids.split(point_id)
        store = history.point(point_id)[0] if history.copies else history.locate(point_id)[0]
        self._agents, self._host = history.cloud.agents, _host(history, store)
        self._point_id = point_id
        self._request = FileRequest(
            store=store.name, point=point, project_id=history.protection.project_id, path=path
        )
        if isinstance(store, InCopy):
            self._request["copy"] = store.copy

    def ask(self, method: str, **arguments: object) -> Document | None:
        arguments["request"] = self._request
        try:
            found: Document | None = self._agents.call(
                None, f"files.{method}", arguments, server=self._host, timeout=_AGENT_SECONDS
            )
        except NotFound as error:
            if error.cause == Cause.UNKNOWN_POINT:
                raise scope.missing("point", self._point_id) from None
            raise
        return found


@rpc.endpoint("files")
class Files:
    """Each gives None while the point is being opened."""

    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def index(
        self,
        context: RequestContext,
        protection_id: str,
        point_id: int,
        path: str,
        marker: str,
        limit: int,
    ) -> Document | None:
        history = History.of(self._cloud, context, protection_id)
        return _Path(history, point_id, path).ask("page", after=marker, limit=limit)

    def lend(
        self, context: RequestContext, protection_id: str, point_id: int, path: str, as_tar: bool
    ) -> Document | None:
        """Return what is there, and the ticket with which the API fetches it."""
        history = History.of(self._cloud, context, protection_id)
        wanted = _Path(history, point_id, path)
        if not (listing := wanted.ask("page", after="", limit=0)):
            return None
        entry = listing["entry"]
        if entry["type"] == "special":
            raise Invalid("path: it is a device, a socket or a named pipe")
        ticket = wanted.ask("lend", as_tar=as_tar)
        told = {"protection_id": protection_id, "point_id": point_id}
        told["file"] = {name: entry[name] for name in ("path", "type", "size")}
        self._cloud.notify(context, "file.download", told)
        return {"entry": entry, "ticket": ticket}
