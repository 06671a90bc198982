"""Taking on restores, and showing them. `restoring` sees them through."""

import contextlib
import random
import time
from collections.abc import Callable

import sqlalchemy as sa
from oslo_context.context import RequestContext
from oslo_db.exception import DBDuplicateEntry

from consnap_agent.errors import Cause
from consnap_agent.service import rpc
from consnap_agent.service.nova_driver import presence
from consnap_agent.service.refusals import Conflict, NotFound, Refusal, Unavailable
from nova_consnap.controller import (
    fitness,
    following,
    holding,
    point_ids,
    protections,
    quotas,
    scope,
    views,
)
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.histories import History
from nova_consnap.controller.new_ports import NewPorts
from nova_consnap.controller.new_volumes import NewVolumes
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db import tables
from nova_consnap.db.database import new_id
from nova_consnap.db.tables import restores, services

# Of a protection's finished restores, only so many are remembered.
MAX_KEPT = 1000
WITH_NAME = sa.select(
    restores,
    sa.select(tables.protections.c.name)
    .where(tables.protections.c.id == restores.c.protection_id)
    .label("name"),
)


def _busy() -> Conflict:
    return Conflict("another restore of this server is under way; wait for it")


@rpc.endpoint("restores")
class Restores:
    def __init__(self, cloud: Cloud, wake: Callable[[], None]) -> None:
        self._cloud, self._wake = cloud, wake

    def _with_driver(self, hosts: list[str]) -> list[str]:
        """An agent of an earlier release does not say whether its host has Nova's driver."""
        query = sa.select(services.c.host, services.c.abilities).where(services.c.host.in_(hosts))
        with self._cloud.db.transaction() as db:
            able = [host for host, abilities in db.execute(query) if abilities.get("driver", True)]
        if not able:
            raise Conflict(presence.FAULT, cause=Cause.NO_COLD_RESTORE)
        return able

    def _insert(self, history: History, store: Row, point: Document, **values: object) -> str:
        protection, restore_id, now = history.protection, new_id(), time.time_ns()

        def insert(db: sa.Connection) -> None:
            # Against the protection's deletion
            quotas.lock(db, protection.project_id)
            protections.find_usable(db, history.context, protection.id)
            db.execute(
                restores.insert().values(
                    id=restore_id,
                    project_id=protection.project_id,
                    protection_id=protection.id,
                    point_id=point_ids.join(store.number, point["id"]),
                    point_taken_at=point["taken_at"],
                    phase="queued",
                    created_at=now,
                    advanced_at=now,
                    check_at=now,
                    **values,
                )
            )
            own = restores.c.protection_id == protection.id
            newest_first = sa.select(restores.c.id).where(own).order_by(restores.c.id.desc())
            if last := db.scalar(newest_first.offset(MAX_KEPT).limit(1)):
                finished = restores.c.finished_at.is_not(None)
                db.execute(restores.delete().where(own, finished, restores.c.id <= last))

        try:
            self._cloud.db.write(insert)
        except DBDuplicateEntry:
            raise _busy() from None
        return restore_id

    def _in_place(self, history: History, store: Row, point: Document, undoes: str | None) -> str:
        cloud, then = self._cloud, fitness.check_point(point["hardware"])
        running = restores.select().filter_by(held_server_id=history.protection.server_id)
        with cloud.db.transaction() as db:
            if db.execute(running).first():
                raise _busy()
        instead = fitness.other_way(then)
        if not (server := following.follow(cloud, history.protection)):
            raise Conflict(f"the server is deleted; {instead}", cause=Cause.SERVER_DELETED)
        fitness.check_in_place(then, server, cloud.nova.networks(server.id))

        history = History.of(cloud, history.context, history.protection.id)
        if store.name != history.protection.store:
            raise Conflict(
                f"the server has moved since the point, to a host that does not hold it; {instead}"
            )
        if server.host not in history.hosts(store):
            raise Conflict(
                "the agent on the server's host is down; wait until it is back or the server is "
                f"evacuated, or {instead}",
                cause=Cause.AGENT_SILENT,
            )
        self._with_driver([server.host])
        holding.check_restore(history)
        target = {"server_id": server.id, "held_server_id": server.id, "host": server.host}
        return self._insert(history, store, point, in_place=True, undoes=undoes, **target)

    def _placement(self, history: History, store: Row) -> str:
        """Return a new server's host, or nothing if Nova's scheduler may have any."""
        usable = self._cloud.nova.usable_hosts()
        if not (hosts := usable.intersection(self._with_driver(history.hosts(store)))):
            raise Conflict(
                "no compute node that holds the point takes new servers; ask the operator"
            )
        return "" if hosts == usable else random.choice(sorted(hosts))

    def _as_new(self, history: History, store: Row, point: Document, wishes: Document) -> str:
        cloud, context = self._cloud, history.context
        if context.project_id != history.protection.project_id:
            raise Conflict("a new server belongs in the point's project; log in to that one")
        then = fitness.check_point(point["hardware"])
        request = fitness.new_server(then, history.protection.details, wishes)
        fitness.check_flavor(then, cloud.nova.flavor_sizes(context, request["flavorRef"]))

        ports = NewPorts(cloud, context, history.protection)
        nics = request["networks"] if then["macs"] else []
        ports.plan(then["macs"], nics, wishes.get("security_groups"))
        volumes = NewVolumes(cloud, context, history.protection)
        volumes.plan(then, wishes.get("volume_type"))

        # The row comes first, so that a crash cannot leave a server with nothing to show for it.
        host = self._placement(history, store)
        values: Document = {"host": host, "reason": ports.summary()}
        values["volumes"] = {} if volumes else None
        restore_id = self._insert(history, store, point, in_place=False, **values)
        running = restores.update().filter_by(id=restore_id, finished_at=None)
        is_asked = False
        try:
            request |= volumes.make(restore_id, request) | ports.make(restore_id)
            is_asked = True
            server_id = cloud.nova.create_server(
                context, request | ({"host": host} if host else {})
            )
        except Refusal as error:
            now = time.time_ns()
            # Its volumes are deleted by the steps that a failed restore goes on taking.
            failed = running.values(
                phase="failed", reason=error.detail, finished_at=now, check_at=now
            )
            end = failed if volumes else restores.delete().filter_by(id=restore_id)
            cloud.db.write(lambda db: db.execute(end))
            if is_asked and isinstance(error, Unavailable):
                raise Unavailable(
                    f"{error.detail}, and see whether it has made the server"
                ) from None
            # Failing that, the sweep does it.
            with contextlib.suppress(Refusal):
                ports.remove()
            raise
        made = {
            "server_id": server_id,
            "held_server_id": server_id,
            "volumes": volumes.new_ids or None,
        }
        cloud.db.write(lambda db: db.execute(running.values(made)))
        return restore_id

    def _started(self, context: RequestContext, restore_id: str) -> Document:
        restore = self.show(context, restore_id)
        self._cloud.notify(context, "restore.start", {"restore": restore})
        self._wake()
        return restore

    def create(
        self,
        context: RequestContext,
        protection_id: str,
        point_id: int | None,
        at: int | None,
        new_server: Document | None,
    ) -> Document:
        history = History.of(self._cloud, context, protection_id)
        found = history.point_at(at or 0) if point_id is None else history.point(point_id)
        if new_server:
            return self._started(context, self._as_new(history, *found, new_server))
        return self._started(context, self._in_place(history, *found, undoes=None))

    def undo(self, context: RequestContext, restore_id: str) -> Document:
        restore = self.show(context, restore_id)
        if not restore["in_place"]:
            raise Conflict("the restore made a new server; delete that to undo it")
        if restore["status"] == "running":
            raise Conflict("the restore is running, and has nothing to undo yet; wait for it")
        if restore["undo_point_id"] is None:
            if restore["disks"] == "unchanged":
                raise Conflict("the restore changed nothing, and so has nothing to undo")
            raise Conflict(
                "no point from just before the restore is known; restore the last point before "
                f"{restore['created_at']}"
            )
        history = History.of(self._cloud, context, restore["protection_id"])
        try:
            found = history.point(restore["undo_point_id"])
        except NotFound:
            raise Conflict(
                "the point from before the restore has expired; choose another"
            ) from None
        return self._started(context, self._in_place(history, *found, undoes=restore_id))

    def show(self, context: RequestContext, restore_id: str) -> Document:
        query = WITH_NAME.where(restores.c.id == restore_id, scope.visible(context, restores))
        with self._cloud.db.transaction() as db:
            if not (row := db.execute(query).first()):
                raise scope.missing("restore", restore_id)
        return views.restore(row)

    def index(
        self, context: RequestContext, marker: str, limit: int, all_projects: bool, **equal: str
    ) -> list[Document]:
        """Newest first."""
        query = WITH_NAME.where(scope.listed(context, restores, all_projects))
        if marker:
            query = query.where(restores.c.id < marker)
        query = query.filter_by(**equal).order_by(restores.c.id.desc()).limit(limit)
        with self._cloud.db.transaction() as db:
            return list(map(views.restore, db.execute(query)))
