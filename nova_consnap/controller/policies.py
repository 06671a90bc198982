"""Policies: a project's own, and public ones."""

import contextlib
from collections.abc import Iterator

import sqlalchemy as sa
from oslo_context.context import RequestContext
from oslo_db.exception import DBDuplicateEntry, DBReferenceError

from consnap_agent.errors import Cause
from consnap_agent.service import rpc
from consnap_agent.service.refusals import Conflict, Forbidden, OverQuota
from nova_consnap.controller import assignments, quotas, rooms, scheduling, scope, views
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies import showing
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db.database import new_id
from nova_consnap.db.tables import policies, protections, stores

PUBLIC = ""
MAX_PER_PROJECT = 100


def find(db: sa.Connection, context: RequestContext, policy_id: str) -> Row:
    seen = scope.visible(context, policies) | (policies.c.project_id == PUBLIC)
    if not (row := db.execute(policies.select().where(policies.c.id == policy_id, seen)).first()):
        raise scope.missing("policy", policy_id)
    return row


def _view(row: Row) -> Document:
    return views.policy(assignments.policy_of(row))


@contextlib.contextmanager
def _unique_name(values: Document) -> Iterator[None]:
    try:
        yield
    except DBDuplicateEntry:
        raise Conflict(
            f"a policy named {values['name']!r} exists; choose another name", cause=Cause.NAME_TAKEN
        ) from None


@rpc.endpoint("policies")
class Policies:
    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def _changeable(self, context: RequestContext, policy_id: str, may_publish: bool) -> Row:
        with self._cloud.db.transaction() as db:
            row = find(db, context, policy_id)
        if row.project_id == PUBLIC and not may_publish:
            raise Forbidden("a public policy is the operator's to change; create one of your own")
        return row

    def index(
        self, context: RequestContext, marker: str, limit: int, all_projects: bool, name: str | None
    ) -> list[Document]:
        seen = scope.listed(context, policies, all_projects) | (policies.c.project_id == PUBLIC)
        query = policies.select().where(seen, policies.c.id > marker)
        if name is not None:
            query = query.filter_by(name=name)
        with self._cloud.db.transaction() as db:
            return list(map(_view, db.execute(query.order_by(policies.c.id).limit(limit))))

    def show(self, context: RequestContext, policy_id: str) -> Document:
        with self._cloud.db.transaction() as db:
            return _view(find(db, context, policy_id))

    def create(self, context: RequestContext, values: Document, is_public: bool) -> Document:
        showing.check_target(self._cloud, values.get("copy_target"))
        project_id, policy_id = PUBLIC if is_public else context.project_id or "", new_id()

        def insert(db: sa.Connection) -> Row:
            if not is_public:
                quotas.lock(db, project_id)
                quotas.check_interval(self._cloud, db, project_id, values["interval"])
                count = sa.select(sa.func.count()).where(policies.c.project_id == project_id)
                if db.execute(count).scalar_one() >= MAX_PER_PROJECT:
                    raise OverQuota(f"a project can have {MAX_PER_PROJECT} policies; delete one")
            db.execute(
                policies.insert().values(id=policy_id, project_id=project_id, revision=1, **values)
            )
            return find(db, context, policy_id)

        with _unique_name(values):
            policy = _view(self._cloud.db.write(insert))
        self._cloud.notify(context, "policy.create", {"policy": policy})
        return policy

    def update(
        self, context: RequestContext, policy_id: str, values: Document, may_publish: bool
    ) -> Document:
        """Quotas do not bind the operator who changes a public policy."""
        project_id = self._changeable(context, policy_id, may_publish).project_id
        showing.check_target(self._cloud, values.get("copy_target"))

        def change(db: sa.Connection) -> Row:
            if project_id != PUBLIC:
                quotas.lock(db, project_id)
            before, interval = quotas.usage(db, project_id), find(db, context, policy_id).interval
            query = policies.update().filter_by(id=policy_id)
            db.execute(query.values(revision=policies.c.revision + 1, **values))
            if project_id != PUBLIC:
                quotas.check_growth(self._cloud, db, project_id, before)
                if values.get("interval", interval) < interval:
                    quotas.check_interval(self._cloud, db, project_id, values["interval"])
            return find(db, context, policy_id)

        with _unique_name(values):
            row = self._cloud.db.write(change)
        assignments.push_policy(self._cloud, assignments.policy_of(row))
        if "max_size" in values and project_id != PUBLIC:
            rooms.refresh(self._cloud, [project_id])
        if values.keys() & {"retention", "max_size"}:
            users = sa.select(protections.c.id).filter_by(policy_id=policy_id)
            stale = scheduling.mark_changed(stores.c.protection_id.in_(users))
            self._cloud.db.write(lambda db: db.execute(stale))
        self._cloud.notify(context, "policy.update", {"policy": _view(row)})
        return _view(row)

    def delete(self, context: RequestContext, policy_id: str, may_publish: bool) -> None:
        row = self._changeable(context, policy_id, may_publish)
        try:
            self._cloud.db.write(lambda db: db.execute(policies.delete().filter_by(id=policy_id)))
        except DBReferenceError:
            raise Conflict(
                "the policy is in use; give its protections another first, or wait until "
                "they are deleted"
            ) from None
        self._cloud.notify(context, "policy.delete", {"policy": _view(row)})
