"""A protection's stores and their copies, and asking the agents that reach them."""

import dataclasses
import hashlib
import random
import time
from collections.abc import Iterator, Sequence
from typing import Any, Self

import sqlalchemy as sa
from oslo_context.context import RequestContext

from consnap_agent.errors import Cause
from consnap_agent.service.refusals import NotFound, Refusal, Unavailable
from consnap_agent.units import SECOND
from nova_consnap.controller import point_ids, protections, scope, views
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies import places, showing
from nova_consnap.controller.copies.places import InCopy
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db.tables import services, stores

# A store's row, or a copy of that store
Source = Row | InCopy


@dataclasses.dataclass(frozen=True)
class History:
    cloud: Cloud
    context: RequestContext
    protection: Row
    # Oldest first
    stores: Sequence[Row]
    # Those that have points, and can be reached
    copies: Sequence[Row] = ()

    @classmethod
    def of(cls, cloud: Cloud, context: RequestContext, protection_id: str) -> Self:
        query = stores.select().filter_by(protection_id=protection_id).order_by(stores.c.number)
        with cloud.db.transaction() as db:
            protection = protections.find_usable(db, context, protection_id)
            copied = showing.by_protection(db, [protection_id])[protection_id]
            usable = [copy for copy in copied if copy.newest_id and copy.target in cloud.targets]
            return cls(cloud, context, protection, db.execute(query).all(), usable)

    def numbers(self) -> list[int]:
        """Of its stores, oldest first. Some may be left only as a copy."""
        return sorted({each.number for each in (*self.stores, *self.copies)})

    def store(self, number: int) -> Row | None:
        own = (each for each in self.stores if each.number == number)
        return next((each for each in own if each.pool_id != places.NO_POOL), None)

    def copies_of(self, number: int) -> Iterator[tuple[Row, InCopy]]:
        """The one that has come furthest is first."""
        for copy in reversed(self.copies):
            if copy.number == number:
                yield copy, InCopy(copy.store, number, places.of(self.cloud.targets, copy))

    def is_foreign(self, store: Source) -> bool:
        """Whether its points lie elsewhere than in the store that the server has now."""
        return isinstance(store, InCopy) or store.name != self.protection.store

    def hosts(self, store: Source) -> list[str]:
        """Return the hosts whose agents are up and reach the store."""
        live = services.c.pool_id == store.pool_id, services.c.up_until >= time.time_ns()
        with self.cloud.db.transaction() as db:
            if isinstance(store, InCopy):
                hosts = list(places.able_hosts(db))
            else:
                hosts = list(db.scalars(sa.select(services.c.host).where(*live)))
        if not hosts:
            raise Unavailable("no compute node that holds these points is up; try again later")
        return hosts

    def _host_for_copies(self, hosts: list[str]) -> str:
        """The same each time, which has them open. Not the server's, which may just have died."""

        def rank(host: str) -> tuple[bool, bytes]:
            mix = hashlib.sha256(f"{host} {self.protection.id}".encode()).digest()
            return host != self.protection.host, mix

        return max(hosts, key=rank)

    def ask(self, store: Source, method: str, **arguments: Any) -> Any:
        if store.pool_id == places.NO_POOL:
            return None
        hosts, own = self.hosts(store), self.protection.host
        host = own if own in hosts else random.choice(hosts)
        arguments["store"] = store.name
        if isinstance(store, InCopy):
            host, arguments["copy"] = self._host_for_copies(hosts), store.copy
        try:
            return self.cloud.agents.call(None, f"stores.{method}", arguments, server=host)
        except Refusal as error:
            if error.cause != Cause.NO_KEY or own == host or own not in hosts:
                raise
        # The server's own host has the key, also while the key manager is down.
        return self.cloud.agents.call(None, f"stores.{method}", arguments, server=own)

    def locate(self, point_id: int) -> tuple[Row, int]:
        """Return the store that a point belongs in, and its id there."""
        number, point = point_ids.split(point_id)
        if not (store := self.store(number)):
            raise scope.missing("point", point_id)
        return store, point

    def _find(
        self, number: int, point: int | None, at: int | None
    ) -> tuple[Source, Document] | None:
        """A copy is asked if the store does not answer, or may not have the best point."""
        best: tuple[Source, Document] | None = None
        failure = None
        try:
            if (store := self.store(number)) and (
                found := self.ask(store, "find", point=point, at=at)
            ):
                best = store, found
        except Refusal as error:
            failure = error
        for copy, source in self.copies_of(number):
            if best and (at is None or best[1]["taken_at"] > min(at, copy.newest_at) - SECOND):
                continue
            try:
                found = self.ask(source, "find", point=point, at=at)
            except Refusal as error:
                failure = failure or error
                continue
            if found and (not best or found["id"] > best[1]["id"]):
                best = source, found
        if failure and not best:
            raise failure
        return best

    def point(self, point_id: int) -> tuple[Source, Document]:
        if not (found := self._find(*point_ids.split(point_id), None)):
            raise scope.missing("point", point_id)
        return found

    def oldest_at(self) -> int | None:
        return min(filter(None, (e.oldest_at for e in (*self.stores, *self.copies))), default=None)

    def point_at(self, instant: int) -> tuple[Source, Document]:
        """The last at or before the instant."""
        for number in reversed(self.numbers()):
            if found := self._find(number, None, instant):
                return found
        oldest = self.oldest_at()
        raise NotFound(
            f"there is no point at or before {views.moment(max(instant, 0))}; "
            + (f"the oldest is from {views.moment(oldest)}" if oldest else "none is stored yet")
        )
