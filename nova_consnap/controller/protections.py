"""Protections: a server under a policy."""

import collections
import contextlib
import time
from collections.abc import Mapping

import sqlalchemy as sa
from oslo_context.context import RequestContext
from oslo_db.exception import DBDuplicateEntry, DBReferenceError

from consnap_agent.errors import Cause
from consnap_agent.service import messages, rpc
from consnap_agent.service.refusals import Conflict, Invalid
from consnap_agent.units import GIB, MIB
from nova_consnap.controller import (
    assignments,
    following,
    quotas,
    rooms,
    scheduling,
    scope,
    shortfalls,
    sole_writers,
    tpm_secrets,
    views,
)
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies import showing
from nova_consnap.controller.keys import keeping
from nova_consnap.controller.policies import PUBLIC
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db import tables
from nova_consnap.db.database import new_id
from nova_consnap.db.tables import policies, protections, restores, services, stores

# With an inner join, MariaDB begins with the policies, and reads every protection for one page.
WITH_POLICY_AND_AGENT = sa.select(
    protections,
    policies.c.name.label("policy_name"),
    policies.c.interval,
    policies.c.retention,
    policies.c.max_size,
    policies.c.copy_target,
    services.c.up_until,
).select_from(
    protections.outerjoin(policies).outerjoin(services, services.c.host == protections.c.host)
)


def find(db: sa.Connection, context: RequestContext, protection_id: str) -> Row:
    where = protections.c.id == protection_id, scope.visible(context, protections)
    if not (row := db.execute(protections.select().where(*where)).first()):
        raise scope.missing("protection", protection_id)
    return row


def find_usable(db: sa.Connection, context: RequestContext, protection_id: str) -> Row:
    row = find(db, context, protection_id)
    if row.held_server_id is None:
        raise Conflict("the protection is being deleted")
    return row


def _is_unhealthy() -> sa.ColumnElement[bool]:
    """Those that `views.health` calls limited, behind, blocked or unknown."""
    is_wanted = protections.c.host.is_not(None) & ~protections.c.suspended
    is_unwatched = sa.func.coalesce(services.c.up_until, 0) < time.time_ns()
    current = stores.c.name == protections.c.store
    is_late = sa.exists().where(current, stores.c.state.in_(["behind", "blocked"]))
    is_steady = sa.exists().where(current, stores.c.state == "protecting")
    return is_wanted & (is_unwatched | is_late | (is_steady & shortfalls.has_warnings()))


def _flavor_size(sizes: Mapping[str, int]) -> int:
    return (sizes["ram"] + sizes["swap"]) * MIB + (sizes["disk"] + sizes["ephemeral"]) * GIB


def describe(
    db: sa.Connection, *where: sa.ColumnElement[bool], is_admin: bool = True, limit: int = 1
) -> list[Document]:
    query = WITH_POLICY_AND_AGENT.where(*where).order_by(protections.c.id).limit(limit)
    rows, owned = db.execute(query).all(), collections.defaultdict(list)
    theirs = stores.select().where(stores.c.protection_id.in_([row.id for row in rows]))
    found = db.execute(theirs.order_by(stores.c.number)).all()
    for store in found:
        owned[store.protection_id].append(store)
    unreachable = shortfalls.unreachable_pools(db, found)
    copied = showing.by_protection(db, [row.id for row in rows])
    return [
        views.protection(row, owned[row.id], is_admin, unreachable, copied[row.id]) for row in rows
    ]


def _pool_of(db: sa.Connection, host: str | None, *, needs_key: bool) -> str:
    if not (agent := db.execute(services.select().filter_by(host=host)).first()):
        raise Conflict(
            "the server's host does not offer protection; ask the operator", cause=Cause.NO_AGENT
        )
    # An agent of an earlier release would store its points in clear.
    if needs_key and not agent.abilities.get("encryption"):
        raise Conflict(
            "the server's host cannot encrypt its points; ask the operator", cause=Cause.NO_KEY
        )
    return str(agent.pool_id)


@rpc.endpoint("protections")
class Protections:
    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def _policy(self, db: sa.Connection, project_id: str, policy_id: str | None) -> Row:
        default = self._cloud.conf.controller.default_policy
        query = policies.select().filter_by(project_id=PUBLIC, name=default)
        if policy_id:
            usable = policies.c.project_id.in_([PUBLIC, project_id])
            query = policies.select().where(policies.c.id == policy_id, usable)
        if not (row := db.execute(query).first()):
            if policy_id:
                raise scope.missing("policy", policy_id)
            raise Invalid("this cloud has no default policy; name one")
        quotas.check_interval(self._cloud, db, project_id, row.interval)
        return row

    def _announce(self, context: RequestContext, event: str, protection_id: str) -> Document:
        protection = self.show(context, protection_id)
        self._cloud.notify(context, event, {"protection": protection})
        return protection

    def index(
        self,
        context: RequestContext,
        marker: str,
        limit: int,
        all_projects: bool,
        unhealthy: bool = False,
        **equal: str,
    ) -> list[Document]:
        where = [scope.listed(context, protections, all_projects), protections.c.id > marker]
        where += [protections.c[name] == value for name, value in equal.items()]
        if unhealthy:
            where.append(_is_unhealthy())
        with self._cloud.db.transaction() as db:
            return describe(db, *where, is_admin=bool(context.is_admin), limit=limit)

    def show(self, context: RequestContext, protection_id: str) -> Document:
        where = protections.c.id == protection_id, scope.visible(context, protections)
        with self._cloud.db.transaction() as db:
            if not (found := describe(db, *where, is_admin=bool(context.is_admin))):
                raise scope.missing("protection", protection_id)
        return found[0]

    def create(self, context: RequestContext, server_id: str, policy_id: str | None) -> Document:
        server = self._cloud.nova.server(server_id)
        if not server or not (context.is_admin or server.project_id == context.project_id):
            raise scope.missing("server", server_id)
        if not server.host or server.status == "BUILD":
            raise Conflict(
                f"the server is {server.status}; protect it once it is on a host",
                cause=Cause.SERVER_UNFIT,
            )
        details, protection_id = self._cloud.nova.details(server), new_id()
        encrypts = self._cloud.key_manager.encrypts
        key = keeping.make(self._cloud, protection_id) if encrypts else None
        is_owner = context.auth_token and context.project_id == server.project_id
        if copies := tpm_secrets.keep(self._cloud, context, server.id) if is_owner else {}:
            details["tpm_copies"] = copies

        def insert(db: sa.Connection) -> list[str | None]:
            quotas.lock(db, server.project_id)
            before = quotas.usage(db, server.project_id)
            policy = self._policy(db, server.project_id, policy_id)
            pool_id = _pool_of(db, server.host, needs_key=bool(key))
            db.execute(
                protections.insert().values(
                    id=protection_id,
                    project_id=server.project_id,
                    server_id=server.id,
                    held_server_id=server.id,
                    name=server.name,
                    policy_id=policy.id,
                    suspended=False,
                    server_deleted=False,
                    generation=1,
                    host=server.host,
                    store=messages.store_name(protection_id, 0),
                    details=details,
                    server_size=_flavor_size(server.sizes),
                    created_at=time.time_ns(),
                    check_at=following.next_check(server),
                    key_fingerprint=key,
                )
            )
            if key:
                keeping.claim(db, key)
            assignments.open_store(db, protection_id, 0, pool_id)
            quotas.check_growth(self._cloud, db, server.project_id, before)
            return [server.host, *rooms.settle(self._cloud, db, server.project_id)]

        try:
            with contextlib.ExitStack() as undo:
                undo.callback(tpm_secrets.drop, self._cloud, context, details)
                if key:
                    undo.callback(
                        self._cloud.db.write, lambda db: keeping.give_up(db, protection_id)
                    )
                hosts = self._cloud.db.write(insert)
                undo.pop_all()
        except DBDuplicateEntry:
            raise Conflict(
                "the server is protected already; change that protection", cause=Cause.SERVER_UNFIT
            ) from None
        except DBReferenceError:
            raise scope.missing("policy", policy_id) from None
        assignments.push(self._cloud, hosts)
        return self._announce(context, "protection.create", protection_id)

    def update(self, context: RequestContext, protection_id: str, values: Document) -> Document:
        with self._cloud.db.transaction() as db:
            project_id = find(db, context, protection_id).project_id

        def change(db: sa.Connection) -> list[str | None]:
            quotas.lock(db, project_id)
            row, before = find_usable(db, context, protection_id), quotas.usage(db, project_id)
            if "policy_id" in values or values.get("suspended") is False:
                self._policy(db, project_id, values.get("policy_id", row.policy_id))
            query = protections.update().filter_by(id=protection_id)
            db.execute(query.values(generation=protections.c.generation + 1, **values))
            if "policy_id" in values:
                db.execute(scheduling.mark_changed(stores.c.protection_id == protection_id))
            quotas.check_growth(self._cloud, db, project_id, before)
            return [row.host, *rooms.settle(self._cloud, db, project_id)]

        try:
            assignments.push(self._cloud, self._cloud.db.write(change))
        except DBReferenceError:
            raise scope.missing("policy", values["policy_id"]) from None
        return self._announce(context, "protection.update", protection_id)

    def delete(self, context: RequestContext, protection_id: str) -> None:
        """The row stays until reclamation has deleted the stores."""
        protection = self.show(context, protection_id)

        def mark(db: sa.Connection) -> Row:
            quotas.lock(db, protection["project_id"])
            row = find(db, context, protection_id)
            running = restores.select().filter_by(protection_id=protection_id, finished_at=None)
            if db.execute(running).first():
                raise Conflict("a restore from this protection is under way; wait for it")
            query = protections.update().filter_by(id=protection_id)
            db.execute(query.values(held_server_id=None, host=None, check_at=None))
            own = scheduling.mark_changed(stores.c.protection_id == protection_id)
            db.execute(own.values(reclaimed_at=0))
            if row.held_server_id:
                keeping.give_up(db, protection_id)
            db.execute(
                tables.copies.update().filter_by(protection_id=protection_id).values(check_at=0)
            )
            return row

        row = self._cloud.db.write(mark)
        assignments.push(self._cloud, [row.host])
        if row.held_server_id:
            tpm_secrets.drop(self._cloud, context, row.details)
        if "volumes" in row.details:
            sole_writers.release(self._cloud.nova.cinder, row.project_id, row.server_id, row.id)
        self._cloud.notify(context, "protection.delete", {"protection": protection})
