"""Points. They have no rows: each question goes to the stores."""

import time
from collections.abc import Iterable

from oslo_context.context import RequestContext

from consnap_agent.service import rpc
from consnap_agent.service.refusals import Conflict, NotFound
from consnap_agent.units import MILLISECOND
from nova_consnap.controller import holding, point_ids, scheduling, scope, views
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.histories import History
from nova_consnap.controller.scope import Document, Row
from nova_consnap.controller.ways import Ways
from nova_consnap.db.tables import stores

_TAKE_SECONDS = 20


def _is_outside(store: Row, since: int | None, until: int | None) -> bool:
    """So that a pool that is down spoils only the questions that concern it."""
    if store.closed_at is None:
        return False
    ended = max(store.closed_at, store.newest_at or 0)
    return (since or 0) > ended or (until is not None and until <= (store.oldest_at or 0))


def _add_ways(
    history: History, ways: Ways, store: Row, points: Iterable[tuple[Document, Document]]
) -> None:
    """Each comes as its agent gave it, and as it is shown. Those of one shape are alike."""
    by_shape: dict[str | None, Document] = {}
    for point, shown in points:
        if (shape := point.get("shape")) not in by_shape or shape is None:
            # Reclamation may just have dropped it.
            found = history.ask(store, "find", point=point["id"], at=None)
            shape = shape if found else None
            by_shape[shape] = ways.of(store, found and found["hardware"])
        shown["restorable"] = by_shape[shape]


@rpc.endpoint("points")
class Points:
    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def index(
        self,
        context: RequestContext,
        protection_id: str,
        marker: int,
        limit: int,
        since: int | None,
        until: int | None,
        only_pinned: bool,
        restorable: bool = False,
    ) -> list[Document]:
        history = History.of(self._cloud, context, protection_id)
        number, after = point_ids.split(marker)
        points: list[Document] = []
        ways = Ways(history)
        for store in history.stores:
            if (
                store.number >= number
                and len(points) < limit
                and not _is_outside(store, since, until)
            ):
                found = history.ask(
                    store,
                    "page",
                    after=after if store.number == number else 0,
                    limit=limit - len(points),
                    since=since,
                    until=until,
                    only_pinned=only_pinned,
                )
                shown = [views.point(point, store.number) for point in found or ()]
                if restorable:
                    _add_ways(history, ways, store, zip(found or (), shown, strict=True))
                points += shown
        return points

    def show(
        self, context: RequestContext, protection_id: str, point_id: int, restorable: bool = False
    ) -> Document:
        history = History.of(self._cloud, context, protection_id)
        store, found = history.point(point_id)
        ways = {"restorable": Ways(history).of(store, found["hardware"])} if restorable else {}
        return views.point(found, store.number) | ways

    def timeline(
        self,
        context: RequestContext,
        protection_id: str,
        since: int | None,
        until: int | None,
        buckets: int,
    ) -> Document:
        history = History.of(self._cloud, context, protection_id)
        if until is None:
            until = time.time_ns()
        if since is None:
            oldest = (store.oldest_at for store in history.stores if store.oldest_at)
            since = min(next(oldest, history.protection.created_at), until)
        width = max(-(-(until - since) // (buckets * MILLISECOND)), 1) * MILLISECOND
        count = max(-(-(until - since) // width), 1)

        summed: list[Document] = [
            {"start": views.moment(since + index * width), "points": 0, "changed_bytes": 0}
            | {"last_point_id": None}
            for index in range(count)
        ]
        marks: dict[str, list[Document]] = {"gaps": [], "pins": [], "rewinds": []}
        for store in history.stores:
            if _is_outside(store, since, until):
                continue
            if not (part := history.ask(store, "timeline", since=since, width=width, count=count)):
                continue
            for index, bucket in enumerate(summed):
                if part["points"][index]:
                    bucket["points"] += part["points"][index]
                    bucket["changed_bytes"] += part["changed_bytes"][index]
                    bucket["last_point_id"] = point_ids.join(store.number, part["last_ids"][index])
            marks["gaps"] += [
                {"start": views.moment(start), "end": views.moment(end)}
                for start, end in part["gaps"]
            ]
            for kind in ("pins", "rewinds"):
                marks[kind] += [views.point(point, store.number) for point in part[kind]]
        span = {"since": views.moment(since), "until": views.moment(since + count * width)}
        return {**span, "bucket_ms": width // MILLISECOND, "buckets": summed, **marks}

    def create(
        self, context: RequestContext, protection_id: str, pinned: bool, name: str | None
    ) -> Document:
        history = History.of(self._cloud, context, protection_id)
        protection, store = history.protection, history.stores[-1]
        if protection.suspended or protection.host not in history.hosts(store):
            raise Conflict("no points are being taken; the protection's status says why")
        holding.check_point(history)
        if pinned:
            holding.check_pin(history)
        arguments = {"store": store.name, "pinned": pinned, "name": name}
        found = self._cloud.agents.call(
            None, "stores.take", arguments, server=protection.host, timeout=_TAKE_SECONDS
        )
        return self._announce(context, "point.create", protection_id, found, store)

    def update(
        self,
        context: RequestContext,
        protection_id: str,
        point_id: int,
        pinned: bool,
        name: str | None,
    ) -> Document:
        history = History.of(self._cloud, context, protection_id)
        store, point = history.locate(point_id)
        if pinned:
            holding.check_pin(history)
        try:
            found = history.ask(store, "pin", point=point, pinned=pinned, name=name)
        except NotFound:
            found = None
        if not found:
            raise scope.missing("point", point_id)
        if not pinned:
            stale = scheduling.mark_changed(stores.c.name == store.name)
            self._cloud.db.write(lambda db: db.execute(stale))
        return self._announce(context, "point.update", protection_id, found, store)

    def _announce(
        self, context: RequestContext, event: str, protection_id: str, found: Document, store: Row
    ) -> Document:
        point = views.point(found, store.number)
        self._cloud.notify(context, event, {"protection_id": protection_id, "point": point})
        return point
