"""What a controller can ask of an agent."""

import contextlib
from collections.abc import Iterator
from typing import Any

from oslo_context.context import RequestContext
from oslo_log import log

from consnap_agent import on_demand
from consnap_agent.errors import Cause, ConSnapError, NoKey, UnknownPoint
from consnap_agent.files import paths
from consnap_agent.service import browsing, hardware, point_disks, refusals, rpc
from consnap_agent.service.agent import KEY_SECONDS, Agent
from consnap_agent.service.copying import browsing as copies
from consnap_agent.service.copying.browsing import OpenCopies
from consnap_agent.service.messages import (
    Assignment,
    CopyJob,
    CopyPlace,
    Extent,
    FileRequest,
    Loan,
    Policy,
    Reclamation,
    RestoreOrder,
    RestoreState,
    Ticket,
)
from consnap_agent.service.pool import Pool
from consnap_agent.service.transfer import point_files
from consnap_agent.store import pins
from consnap_agent.store.history import History

LOG = log.getLogger(__name__)

TAKE_SECONDS = 15
_OPENING_SECONDS = 3


@contextlib.contextmanager
def _refusing(pool: Pool) -> Iterator[None]:
    try:
        yield
    except (ConSnapError, OSError) as error:
        kinds = {
            Cause.UNKNOWN_POINT: refusals.NotFound,
            Cause.NO_SUCH_FILE: refusals.NotFound,
            Cause.INVALID_VALUE: refusals.Invalid,
            Cause.NAME_TAKEN: refusals.Invalid,
        }
        if Cause.of(error) == Cause.COPY_FAILED:
            LOG.warning("%s", str(error))
        kind = kinds.get(Cause.of(error), refusals.Conflict)
        raise kind(refusals.for_tenant(error, pool.root), cause=Cause.of(error)) from None


@rpc.endpoint("work")
class Work:
    def __init__(self, agent: Agent) -> None:
        self._agent = agent

    def assign(self, context: RequestContext, assignments: list[Assignment]) -> None:
        self._agent.assignments.replace(assignments)
        self._agent.supervising.wake()

    def update_policy(self, context: RequestContext, policy: Policy) -> None:
        self._agent.assignments.update_policy(policy)
        self._agent.supervising.wake()

    def reclaim(self, context: RequestContext, jobs: list[Reclamation]) -> None:
        self._agent.reclamations.add(jobs)
        self._agent.supervising.wake()

    def copy(self, context: RequestContext, jobs: list[CopyJob]) -> None:
        self._agent.copy_jobs.add(jobs)
        self._agent.supervising.wake()

    def restore(
        self, context: RequestContext, order: RestoreOrder, ticket: Ticket | None = None
    ) -> RestoreState:
        """Asked again and again until it is over."""
        with _refusing(self._agent.setup.pool):
            return self._agent.restores.advance(order, ticket)

    def lend(self, context: RequestContext, loan: Loan) -> Ticket | None:
        """Asked again and again while it is wanted. The ticket takes a moment."""
        with _refusing(self._agent.setup.pool):
            return self._agent.lenders.lend(loan)

    def cancel_restore(self, context: RequestContext, restore_id: str) -> None:
        self._agent.restores.cancel(restore_id)


@rpc.endpoint("files")
class Files:
    def __init__(self, agent: Agent) -> None:
        self._agent = agent

    def page(self, context: RequestContext, request: FileRequest, after: str, limit: int) -> Any:
        """None means that the point is still being opened."""
        with _refusing(self._agent.setup.pool):
            view = point_files.view(self._agent.setup, request)
            return view.page(paths.parse(request["path"]), after, limit, _OPENING_SECONDS)

    def lend(self, context: RequestContext, request: FileRequest, as_tar: bool) -> Ticket:
        with _refusing(self._agent.setup.pool):
            return self._agent.lenders.lend_file(request, as_tar)


@rpc.endpoint("stores")
class Stores:
    """Any agent of a pool answers for all its stores. One without a point yet gives None.

    Given a `copy`, any agent answers from that instead.
    """

    def __init__(self, pool: Pool, open_copies: OpenCopies | None = None) -> None:
        self._pool = pool.waiting_for_keys(KEY_SECONDS)
        self._copies = open_copies or OpenCopies(self._pool)

    @contextlib.contextmanager
    def _reading(self, name: str, copy: CopyPlace | None = None) -> Iterator[History | None]:
        with _refusing(self._pool):
            store = self._copies.get(copy) if copy else self._pool.store(name)
            with store.reading() if store.exists() else contextlib.nullcontext() as history:
                yield history

    def _extent(self, name: str) -> Extent:
        """A controller that has lost its database knows no key until it has the label."""
        try:
            return self._pool.waiting_for_keys(0).extent(name)
        except NoKey:
            size = self._pool.store(name).size()
            return Extent(size=size, oldest_at=None, newest_at=None, newest_id=None)

    def survey(self, context: RequestContext, after: str, limit: int) -> list[dict[str, Any]]:
        """Return the stores that follow `after`, each with its label or with an error."""
        found: list[dict[str, Any]] = []
        for name in [name for name in self._pool.names() if name > after][:limit]:
            entry: dict[str, Any] = {"store": name}
            try:
                entry |= {"label": self._pool.label(name), "extent": self._extent(name)}
                entry["key"] = self._pool.key_of(name)
            except (ConSnapError, OSError) as error:
                entry["error"] = str(error)
            found.append(entry)
        return found

    def page(self, context: RequestContext, store: str, **query: Any) -> Any:
        with self._reading(store, query.pop("copy", None)) as history:
            return history and browsing.page(history, **query)

    def timeline(self, context: RequestContext, store: str, **query: Any) -> Any:
        with self._reading(store, query.pop("copy", None)) as history:
            return history and browsing.timeline(history, **query)

    def find(
        self,
        context: RequestContext,
        store: str,
        point: int | None,
        at: int | None,
        copy: CopyPlace | None = None,
    ) -> Any:
        """By id, or else the last at or before a time. It comes with its server's hardware."""
        with self._reading(store, copy) as history:
            if not history:
                return None
            with contextlib.suppress(UnknownPoint):
                if found := history.catalog.newest(at) if point is None else history.point(point):
                    shape, made_of = history.shape(found), None
                    if shape.domain_xml:
                        made_of = hardware.describe(shape.domain_xml)
                        made_of["volumes"] = point_disks.volumes(shape)
                        disks = point_disks.disks_by_target(shape).items()
                        made_of["disk_sizes"] = {target: disk.size for target, disk in disks}
                    return browsing.describe(found, pins.read(history)) | {"hardware": made_of}
            return None

    def pin(
        self, context: RequestContext, store: str, point: int, pinned: bool, name: str | None
    ) -> Any:
        with self._reading(store) as history:
            if not history:
                return None
            found = history.point(point)
            if pinned:
                browsing.pin(history, found, name)
            else:
                pins.remove(history.backend, found.id)
            return browsing.describe(found, pins.read(history))

    def take(self, context: RequestContext, store: str, pinned: bool, name: str | None) -> Any:
        """Only for the agent whose worker writes the store."""
        with _refusing(self._pool):
            if not self._pool.store(store).is_being_written():
                raise ConSnapError("no points are being taken; the protection's status says why")
            with on_demand.ask(self._pool.store(store), TAKE_SECONDS, within_room=True) as (
                history,
                point,
            ):
                if pinned:
                    browsing.pin(history, point, name)
                return browsing.describe(point, pins.read(history))


@rpc.endpoint("copies")
class Copies:
    """For the operator who adopts a target's histories, and so is told a failure in full."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except (ConSnapError, OSError) as error:
            raise refusals.Conflict(str(error), cause=Cause.of(error)) from None

    def folders(self, context: RequestContext, location: str) -> list[str]:
        with self._refusing():
            return copies.folders(location)

    def key_names(self, context: RequestContext, location: str) -> list[Any]:
        with self._refusing():
            return copies.key_names(location)

    def describe(self, context: RequestContext, copy: CopyPlace) -> dict[str, Any]:
        with self._refusing():
            return copies.describe(self._pool, copy)
