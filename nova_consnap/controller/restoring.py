"""Seeing restores through, a step at a time.

Each step asks the agent how the restore stands, and does what that calls for. All else is in the
row, so any controller can take the next step.
"""

import contextlib
import time
from concurrent import futures

from oslo_log import log

from consnap_agent.service import messages
from consnap_agent.service.messages import RestoreOrder, RestoreState
from consnap_agent.service.refusals import Conflict, Refusal, Unavailable
from consnap_agent.units import SECOND, format_duration
from nova_consnap.controller import fitness, point_ids, views
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.nova import Server
from nova_consnap.controller.restores import WITH_NAME
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db.tables import restores

LOG = log.getLogger(__name__)

STEP_SECONDS = 0.5
# Longer than a step's calls can take, which are two to Nova and one to the agent
_CLAIM = 35 * SECOND
_AGENT_SECONDS = 5
_NEW_SERVER_PATIENCE = 90 * SECOND
_MAX_REBOOTS = 2
# Nova loses a reboot's message if its broker or database fails at that moment.
_STUCK_REBOOT = 60 * SECOND
_REBOOT_TASKS = ("rebooting_hard", "reboot_pending_hard", "reboot_started_hard")
_AT_ONCE = 16


class _Failed(Exception):
    """The restore is to be given up, for the reason that this carries."""


class _Step:
    def __init__(self, cloud: Cloud, row: Row) -> None:
        self._cloud, self._row = cloud, row
        self._store_number, self._point = point_ids.split(row.point_id)
        self.changes: Document = {}

    def _ask_agent(self) -> RestoreState:
        row = self._row
        order = RestoreOrder(
            id=row.id,
            store=messages.store_name(row.protection_id, self._store_number),
            point=self._point,
            server_id=row.server_id,
            in_place=row.in_place,
        )
        state: RestoreState = self._cloud.agents.call(
            None, "work.restore", {"order": order}, server=row.host, timeout=_AGENT_SECONDS
        )
        return state

    def _server(self) -> Server:
        if not (server := self._cloud.nova.server(self._row.server_id)):
            raise _Failed("the server was deleted")
        if server.host not in (None, self._row.host):
            raise _Failed("the server has moved to another host; try again")
        if not self._row.in_place and server.status == "ERROR":
            raise _Failed(f"Nova could not build the server: {server.fault}")
        return server

    def _restart(self, server: Server) -> None:
        """The driver takes the agent's offer when Nova next starts the server."""
        row, now = self._row, time.time_ns()
        waited = now - max(row.rebooted_at, row.advanced_at)
        is_stuck = server.task in _REBOOT_TASKS and waited > _STUCK_REBOOT
        if (server.task and not is_stuck) or server.status == "BUILD":
            return
        if not server.task and (server.locked or server.status not in fitness.RESTORABLE):
            raise _Failed(f"the server has become {'locked' if server.locked else server.status}")
        if row.reboots >= _MAX_REBOOTS:
            if not server.task:
                raise _Failed(
                    f"Nova did not start the server from the point. {server.fault}".strip()
                )
            return
        self.changes["rebooted_at"] = now
        with contextlib.suppress(Conflict):
            self._cloud.nova.hard_reboot(row.server_id)
            self.changes["reboots"] = row.reboots + 1

    def _enter(self, phase: str) -> None:
        # A phase that the agent works in may take as long as it needs.
        if phase != self._row.phase or phase not in ("queued", "restarting", "finishing"):
            self.changes |= {"phase": phase, "advanced_at": time.time_ns()}

    def _advance(self) -> None:
        row = self._row
        if row.phase == "finishing":
            if not (server := self._server()).task:
                if server.status == "ERROR":
                    raise _Failed(f"Nova could not start the restored server: {server.fault}")
                self._enter("done")
            return

        # Nova is asked first: if it had no task and the agent still waits after that, then no
        # reboot has just restored the server, and another cannot undo it.
        waiting = self._server() if row.phase == "restarting" else None
        state = self._ask_agent()
        self.changes["method"] = state["method"]
        if state["phase"] == "failed":
            raise _Failed(state["reason"])
        if state["phase"] != "done":
            self._enter(state["phase"])
            if waiting and state["phase"] == "restarting":
                self._restart(waiting)
            return
        if state["undo_point"]:
            self.changes["undo_point_id"] = point_ids.join(self._store_number, state["undo_point"])
        self._enter("finishing" if state["method"] == "cold" else "done")

    def _check_patience(self, cause: str) -> None:
        row, now = self._row, time.time_ns()
        if row.server_id is None and now - row.created_at > _NEW_SERVER_PATIENCE:
            raise _Failed(
                "it was cut short as the server was being made; delete any, and try again"
            )
        timeout = self._cloud.conf.controller.restore_timeout * SECOND
        if now - self.changes.get("advanced_at", row.advanced_at) > timeout:
            raise _Failed(
                f"it was given up after {format_duration(timeout)} of waiting for {cause}; look at "
                "the server, and try again"
            )

    def _give_up(self, reason: str) -> None:
        row = self._row
        self.changes |= {"phase": "failed", "reason": reason}
        with contextlib.suppress(Refusal):
            self._cloud.agents.cast("work.cancel_restore", {"restore_id": row.id}, server=row.host)
        if row.server_id and not row.in_place:
            with contextlib.suppress(Refusal):
                self._cloud.nova.delete_server(row.server_id)

    def run(self) -> None:
        cause = "Nova"
        try:
            try:
                if self._row.server_id:
                    self._advance()
            except Unavailable as error:
                cause = "Nova" if "Nova" in error.detail else "the compute node"
            except (_Failed, Refusal):
                raise
            except Exception:
                # Such as a fault in the agent, which may pass. The claim spaces the tries out.
                self._check_patience("a service that keeps failing")
                raise
            self._check_patience(cause)
        except (_Failed, Refusal) as error:
            self._give_up(str(error.args[0]))


def step(cloud: Cloud, row: Row) -> None:
    claimed_until = time.time_ns() + _CLAIM
    claim = restores.update().filter_by(id=row.id, check_at=row.check_at)
    if not cloud.db.write(lambda db: db.execute(claim.values(check_at=claimed_until)).rowcount):
        return
    work = _Step(cloud, row)
    work.run()

    now, phase = time.time_ns(), work.changes.get("phase")
    values = work.changes | {"check_at": now + int(STEP_SECONDS * SECOND) // 2}
    if phase in ("done", "failed"):
        values |= {"check_at": None, "finished_at": now, "held_server_id": None}
    ours = restores.update().filter_by(id=row.id, check_at=claimed_until)
    if (
        cloud.db.write(lambda db: db.execute(ours.values(values)).rowcount)
        and "finished_at" in values
    ):
        with cloud.db.transaction() as db:
            restore = views.restore(db.execute(WITH_NAME.filter_by(id=row.id)).one())
        LOG.info("Restore %s has %s. %s", row.id, restore["status"], restore["reason"])
        cloud.notify(
            None, "restore.end" if phase == "done" else "restore.error", {"restore": restore}
        )


class Stepper:
    """A restore whose agent is slow to answer holds up no other."""

    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud
        self._pool = futures.ThreadPoolExecutor(_AT_ONCE)
        self._steps: set[futures.Future[None]] = set()

    def start_those_due(self) -> None:
        done = {each for each in self._steps if each.done()}
        self._steps -= done
        due = restores.select().where(restores.c.check_at <= time.time_ns())
        with self._cloud.db.transaction() as db:
            rows = db.execute(due.order_by(restores.c.check_at).limit(_AT_ONCE - len(self._steps)))
            self._steps |= {self._pool.submit(step, self._cloud, row) for row in rows}
        for each in done:
            each.result()
