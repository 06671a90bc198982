"""Taking on restores, and showing them. `restoring` sees them through."""

import contextlib
import time
from collections.abc import Callable, Iterator

import sqlalchemy as sa
from oslo_context.context import RequestContext
from oslo_db.exception import DBDuplicateEntry

from consnap_agent.service import rpc
from consnap_agent.service.refusals import (
    Conflict,
    Invalid,
    NotFound,
    OverQuota,
    Refusal,
    Unavailable,
)
from nova_consnap.controller import (
    disk_restores,
    fitness,
    following,
    point_ids,
    protections,
    quotas,
    reach,
    scope,
    tpm_secrets,
    views,
    ways,
)
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies.places import InCopy
from nova_consnap.controller.histories import History, Source
from nova_consnap.controller.new_ports import NewPorts
from nova_consnap.controller.new_volumes import NewVolumes
from nova_consnap.controller.scope import Document
from nova_consnap.db import tables
from nova_consnap.db.database import new_id
from nova_consnap.db.tables import restores

# Of a protection's finished restores, only so many are remembered.
MAX_KEPT = 1000
_UNDOS = restores.alias("undos")
WITH_NAME = sa.select(
    restores,
    sa.select(tables.protections.c.name)
    .where(tables.protections.c.id == restores.c.protection_id)
    .label("name"),
    sa.select(sa.func.max(_UNDOS.c.id))
    .where(_UNDOS.c.undoes == restores.c.id, _UNDOS.c.phase != "failed")
    .label("undone_by"),
)


def _check_own_project(history: History, noun: str) -> None:
    if history.context.project_id != history.protection.project_id:
        raise Conflict(f"a new {noun} belongs in the point's project; log in to that one")


def _check_disk_restores(db: sa.Connection, project_id: str) -> None:
    running = restores.select().filter_by(project_id=project_id, finished_at=None)
    count = len(db.execute(running.where(restores.c.new_volume.is_not(None))).all())
    if count >= disk_restores.MAX_IN_A_PROJECT:
        raise OverQuota(f"{count} disks of the project are being restored; wait for one")


@rpc.endpoint("restores")
class Restores:
    def __init__(self, cloud: Cloud, wake: Callable[[], None]) -> None:
        self._cloud, self._wake = cloud, wake

    @contextlib.contextmanager
    def _trust(self, context: RequestContext, is_needed: bool) -> Iterator[str | None]:
        """The restore's row takes it over, unless the block fails."""
        with contextlib.ExitStack() as undo:
            if trust_id := self._cloud.nova.keystone.delegate(context) if is_needed else None:
                undo.callback(self._cloud.nova.keystone.revoke, trust_id)
            yield trust_id
            undo.pop_all()

    def _insert(self, history: History, store: Source, point: Document, **values: object) -> str:
        protection, restore_id, now = history.protection, new_id(), time.time_ns()

        if isinstance(store, InCopy):
            values |= {"copy": store.copy, "from_copy": True}
        elif spare := next(history.copies_of(store.number), None):
            values["copy"] = spare[1].copy

        def insert(db: sa.Connection) -> None:
            # Against the protection's deletion
            quotas.lock(db, protection.project_id)
            protections.find_usable(db, history.context, protection.id)
            if "new_volume" in values:
                _check_disk_restores(db, protection.project_id)
            db.execute(
                restores.insert().values(
                    id=restore_id,
                    project_id=protection.project_id,
                    protection_id=protection.id,
                    point_id=point_ids.join(store.number, point["id"]),
                    point_taken_at=point["taken_at"],
                    user_id=history.context.user_id,
                    user_name=(history.context.user_name or "")[:255] or None,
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
            raise ways.busy() from None
        return restore_id

    def _in_place(
        self,
        history: History,
        store: Source,
        point: Document,
        undoes: str | None,
        instant: bool = False,
    ) -> str:
        cloud, context = self._cloud, history.context
        then = fitness.check_point(point["hardware"])
        ways.Ways(history).check_idle()
        server = following.follow(cloud, history.protection)
        history = History.of(cloud, context, history.protection.id)
        ways.Ways(history, server).check_in_place(store, then)
        assert server

        secret = then.get("tpm_secret")
        may_start_tpm = bool(secret and cloud.nova.barbican.is_readable(context, secret))
        fitness.check_startable(then, server, may_start_tpm=may_start_tpm)
        values: Document = {"server_id": server.id, "held_server_id": server.id, "undoes": undoes}
        values["instant"] = instant
        if history.is_foreign(store):
            values["home"] = history.stores[-1].number
        with self._trust(context, may_start_tpm) as values["trust_id"]:
            return self._insert(history, store, point, in_place=True, host=server.host, **values)

    def _as_volume(self, history: History, store: Source, point: Document, wishes: Document) -> str:
        cloud, context = self._cloud, history.context
        _check_own_project(history, "volume")
        then = ways.Ways(history).check_as_volume(store, point["hardware"])
        typed = wishes["disk"].strip().lower().removeprefix("/dev/")
        targets = [each for each in then["disk_sizes"] if typed in (each, then["disks"][each])]
        if not targets:
            names = ", ".join(sorted(then["disk_sizes"]))
            raise Invalid(f"disk: the point has no {wishes['disk']!r}; choose from {names}")
        ways.Ways(history).check_not_encrypted(then, targets[0])
        volumes = NewVolumes(cloud, context, history.protection)
        request, boots_as = volumes.like_disk(then, targets[0], wishes)
        cloud.nova.cinder.check_quota(context, request["size"])
        wanted = disk_restores.NewVolume(
            disk=targets[0], values=request, boots_as=boots_as, uploads=0
        )
        values: Document = {"new_volume": wanted, "volumes": {}, "host": ""}
        values["new_name"] = wishes["name"]
        with self._trust(context, True) as values["trust_id"]:
            return self._insert(history, store, point, in_place=False, **values)

    def _as_new(
        self, history: History, store: Source, point: Document, wishes: Document, instant: bool
    ) -> str:
        cloud, context = self._cloud, history.context
        _check_own_project(history, "server")
        then = fitness.check_point(point["hardware"])
        request = fitness.new_server(then, history.protection.details, wishes)
        fitness.check_flavor(then, cloud.nova.flavor_sizes(context, request["flavorRef"]))

        request |= tpm_secrets.for_new_server(cloud, context, then, history.protection.details)
        ports = NewPorts(cloud, context, history.protection)
        nics = request["networks"] if then["macs"] else []
        ports.plan(then["macs"], nics, wishes.get("security_groups"))
        volumes = NewVolumes(cloud, context, history.protection)
        volumes.plan(then, wishes.get("volume_type"))

        # The row comes first, so that a crash cannot leave a server with nothing to show for it.
        host = reach.place(cloud, store, then)
        values: Document = {"host": host, "reason": ports.summary(), "instant": instant}
        values |= {"volumes": {} if volumes else None, "new_name": wishes["name"]}
        with self._trust(context, "tpm_secret" in then) as values["trust_id"]:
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
            if values["trust_id"] and not volumes:
                cloud.nova.keystone.revoke(values["trust_id"])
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
        new_volume: Document | None = None,
        instant: bool = False,
    ) -> Document:
        history = History.of(self._cloud, context, protection_id)
        found = history.point_at(at or 0) if point_id is None else history.point(point_id)
        if new_volume:
            return self._started(context, self._as_volume(history, *found, new_volume))
        if new_server:
            return self._started(context, self._as_new(history, *found, new_server, instant))
        return self._started(context, self._in_place(history, *found, None, instant))

    def undo(self, context: RequestContext, restore_id: str) -> Document:
        restore = self.show(context, restore_id)
        if not restore["in_place"]:
            noun = "volume" if restore["disk"] else "server"
            raise Conflict(f"the restore made a new {noun}; delete that to undo it")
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
