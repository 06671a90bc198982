"""What a project may use."""

import contextlib
from collections.abc import Callable

import sqlalchemy as sa
from oslo_context.context import RequestContext
from oslo_db.exception import DBDuplicateEntry

from consnap_agent.errors import Cause
from consnap_agent.service import rpc
from consnap_agent.service.refusals import OverQuota
from consnap_agent.units import MILLISECOND, exact_duration, format_size
from nova_consnap.controller import scope
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.scope import Document
from nova_consnap.db.tables import policies, protections, quotas, stores

_NAMES = ("protections", "bytes", "min_interval_ms")


def lock(db: sa.Connection, project_id: str) -> None:
    """Call it first, so that the transaction sees all that came before it."""
    touch = quotas.update().filter_by(project_id=project_id).values(changes=quotas.c.changes + 1)
    if not db.execute(touch).rowcount:
        # With no savepoint, whose loss in a deadlock would hide that from `Database.write`
        with contextlib.suppress(DBDuplicateEntry):
            db.execute(quotas.insert().values(project_id=project_id))
        db.execute(touch)


def limits(cloud: Cloud, db: sa.Connection, project_id: str) -> dict[str, int]:
    own = db.execute(quotas.select().filter_by(project_id=project_id)).mappings().first()
    return {n: own[n] if own and own[n] is not None else cloud.conf.quota[n] for n in _NAMES}


def own_bytes(db: sa.Connection) -> dict[str, int]:
    """The quotas of bytes that are not the default, by project."""
    rows = db.execute(quotas.select().where(quotas.c.bytes.is_not(None)))
    return {row.project_id: row.bytes for row in rows}


def usage(db: sa.Connection, project_id: str) -> dict[str, int]:
    """A protection counts with its cap, or with what it stores if that is more."""
    stored = sa.select(sa.func.sum(stores.c.size)).where(stores.c.protection_id == protections.c.id)
    query = sa.select(policies.c.max_size, stored.scalar_subquery()).select_from(
        protections.outerjoin(policies)
    )
    rows = db.execute(query.where(protections.c.project_id == project_id)).all()
    return {"protections": len(rows), "bytes": sum(max(cap, int(size or 0)) for cap, size in rows)}


def check_interval(cloud: Cloud, db: sa.Connection, project_id: str, interval: int) -> None:
    shortest = limits(cloud, db, project_id)["min_interval_ms"] * MILLISECOND
    if interval < shortest:
        raise OverQuota(
            f"an interval of {exact_duration(interval)} is below the project's quota; use "
            f"{exact_duration(shortest)} or more",
            cause=Cause.INTERVAL_QUOTA,
        )


def check_growth(cloud: Cloud, db: sa.Connection, project_id: str, before: dict[str, int]) -> None:
    """A project that is over a lowered quota may still do what does not make that worse."""
    allowed, used = limits(cloud, db, project_id), usage(db, project_id)
    over = {name for name in used if -1 < allowed[name] < used[name] > before[name]}
    if "protections" in over:
        raise OverQuota(
            f"the project's quota is {allowed['protections']} protections; delete one, or ask "
            "the operator for more",
            cause=Cause.PROTECTIONS_QUOTA,
        )
    if over:
        raise OverQuota(
            "the size caps of the project's protections, with what they store beyond them, would "
            f"add up to {format_size(used['bytes'])}, and its quota is "
            f"{format_size(allowed['bytes'])}; use a smaller cap, unpin points or delete a "
            "protection, or ask the operator for a larger quota",
            cause=Cause.STORAGE_QUOTA,
        )


def _describe(cloud: Cloud, db: sa.Connection, project_id: str) -> Document:
    stored = sa.select(sa.func.sum(stores.c.size)).select_from(stores.join(protections))
    size = db.scalar(stored.where(protections.c.project_id == project_id))
    used = usage(db, project_id) | {"stored_bytes": int(size or 0)}
    return {"project_id": project_id, **limits(cloud, db, project_id), "usage": used}


@rpc.endpoint("quotas")
class Quotas:
    def __init__(
        self, cloud: Cloud, changed: Callable[[str], None] = lambda project_id: None
    ) -> None:
        self._cloud, self._changed = cloud, changed

    def index(self, context: RequestContext, marker: str, limit: int) -> list[Document]:
        has_own = sa.or_(*(quotas.c[name].is_not(None) for name in _NAMES))
        project = (
            sa.union(
                sa.select(quotas.c.project_id).where(has_own), sa.select(protections.c.project_id)
            )
            .subquery()
            .c.project_id
        )
        query = sa.select(project).where(project > marker).order_by(project).limit(limit)
        if not context.is_admin:
            query = query.where(project == context.project_id)
        with self._cloud.db.transaction() as db:
            return [_describe(self._cloud, db, each) for each in db.scalars(query).all()]

    def show(self, context: RequestContext, project_id: str) -> Document:
        if not context.is_admin and project_id != context.project_id:
            raise scope.missing("project", project_id)
        with self._cloud.db.transaction() as db:
            return _describe(self._cloud, db, project_id)

    def update(self, context: RequestContext, project_id: str, values: Document) -> Document:
        """A None brings the default back."""
        if not context.is_admin and project_id != context.project_id:
            raise scope.missing("project", project_id)

        def change(db: sa.Connection) -> None:
            lock(db, project_id)
            db.execute(quotas.update().filter_by(project_id=project_id).values(values))

        self._cloud.db.write(change)
        self._changed(project_id)
        quota = self.show(context, project_id)
        self._cloud.notify(context, "quota.update", {"quota": quota})
        return quota
