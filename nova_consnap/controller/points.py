"""Points. They have no rows: each question goes to the stores."""

import time
from collections.abc import Iterable

from oslo_context.context import RequestContext

from consnap_agent.service import rpc
from consnap_agent.service.refusals import Conflict, NotFound
from consnap_agent.units import MILLISECOND
from nova_consnap.controller import holding, point_ids, scheduling, scope, views
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies import merging
from nova_consnap.controller.copies.places import InCopy
from nova_consnap.controller.histories import History, Source
from nova_consnap.controller.scope import Document, Row
from nova_consnap.controller.ways import Ways
from nova_consnap.db.tables import copies, stores

_TAKE_SECONDS = 20


def _add_ways(
    history: History, ways: Ways, points: Iterable[tuple[Source, Document, Document]]
) -> None:
    """Each comes as its agent gave it, and as it is shown. Those of one shape are alike."""
    by_shape: dict[tuple[str, str | None], Document] = {}
    for store, point, shown in points:
        if (store.pool_id, shape := point.get("shape")) not in by_shape or shape is None:
            # Reclamation may just have dropped it.
            found = history.ask(store, "find", point=point["id"], at=None)
            shape = shape if found else None
            by_shape[store.pool_id, shape] = ways.of(store, found and found["hardware"])
        shown["restorable"] = by_shape[store.pool_id, shape]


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
        first, after = point_ids.split(marker)
        points: list[Document] = []
        ways = Ways(history)
        for number in history.numbers():
            if number >= first and (left := limit - len(points)):
                query = {"after": after if number == first else 0, "limit": left, "since": since}
                query |= {"until": until, "only_pinned": only_pinned}
                answers = merging.ask_all(history, number, (since, until), "page", **query)
                found = merging.merged(answers, ((s, page or []) for s, page in answers.given))[
                    :left
                ]
                if restorable:
                    _add_ways(history, ways, found)
                points += [shown for _, _, shown in found]
        return points

    def show(
        self, context: RequestContext, protection_id: str, point_id: int, restorable: bool = False
    ) -> Document:
        history = History.of(self._cloud, context, protection_id)
        store, found = history.point(point_id)
        ways = {"restorable": Ways(history).of(store, found["hardware"])} if restorable else {}
        copied = isinstance(store, InCopy) or merging.is_copied(history, store.number, found["id"])
        return views.point(found, store.number) | {"copied": copied} | ways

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
            since = min(history.oldest_at() or history.protection.created_at, until)
        width = max(-(-(until - since) // (buckets * MILLISECOND)), 1) * MILLISECOND
        count = max(-(-(until - since) // width), 1)

        summed: list[Document] = [
            {"start": views.moment(since + index * width), "points": 0, "changed_bytes": 0}
            | {"last_point_id": None, "copied": 0}
            for index in range(count)
        ]
        marks: dict[str, list[Document]] = {"gaps": [], "pins": [], "rewinds": []}
        for number in history.numbers():
            query = {"since": since, "width": width, "count": count}
            answers = merging.ask_all(history, number, (since, until), "timeline", **query)
            parts = [(source, part) for source, part in answers.given if part]
            merging.add_counts(summed, number, parts)
            marks["gaps"] += merging.gaps(parts)
            for kind in ("pins", "rewinds"):
                found = merging.merged(answers, ((source, part[kind]) for source, part in parts))
                marks[kind] += [shown for _, _, shown in found]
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
        if history.copies and isinstance(history.point(point_id)[0], InCopy):
            raise Conflict(
                "the point can be had only from the copy, where no pin can be changed; restore it "
                "as a new server to keep it"
            )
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
        if history.copies:
            changed = copies.update().filter_by(store=store.name).values(is_changed=True)
            self._cloud.db.write(lambda db: db.execute(changed))
        return self._announce(context, "point.update", protection_id, found, store)

    def _announce(
        self, context: RequestContext, event: str, protection_id: str, found: Document, store: Row
    ) -> Document:
        point = views.point(found, store.number)
        self._cloud.notify(context, event, {"protection_id": protection_id, "point": point})
        return point
