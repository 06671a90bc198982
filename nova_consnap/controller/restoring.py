"""Seeing restores through, a step at a time.

Each step asks the agent how the restore stands, and does what that calls for. All else is in the
row, so any controller can take the next step.
"""

import contextlib
import time
from concurrent import futures

from oslo_log import log

from consnap_agent.service.refusals import Conflict, Refusal, Unavailable
from consnap_agent.units import SECOND, format_duration
from nova_consnap.controller import (
    disk_restores,
    fitness,
    new_ports,
    new_volumes,
    outcomes,
    views,
)
from nova_consnap.controller.claims import Claim
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.nova import Server
from nova_consnap.controller.restores import WITH_NAME
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db.tables import restores

LOG = log.getLogger(__name__)

STEP_SECONDS = 0.5
_NEW_SERVER_PATIENCE = 90 * SECOND
_MAX_REBOOTS = 2
# Nova loses a reboot's message if its broker or database fails at that moment.
_STUCK_REBOOT = 60 * SECOND
_REBOOT_TASKS = ("rebooting_hard", "reboot_pending_hard", "reboot_started_hard")
_AT_ONCE = 16
_DELETED = "the server was deleted"


class _Failed(Exception):
    """The restore is to be given up, for the reason that this carries."""


class _Step:
    def __init__(self, cloud: Cloud, row: Row) -> None:
        self._cloud, self._row = cloud, row
        self.changes: Document = {}
        # Whether the agent has had its last word
        self._is_settled = row.phase == "finishing"

    def _check(self, server: Server | None) -> Server:
        if not server:
            raise _Failed(_DELETED)
        if self._row.host and server.host not in (None, self._row.host):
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
            self._cloud.nova.hard_reboot(row.server_id, self._cloud.nova.owner(row.trust_id))
            self.changes["reboots"] = row.reboots + 1

    def _enter(self, phase: str) -> None:
        # A phase that the agent works in may take as long as it needs.
        if phase != self._row.phase or phase not in ("queued", "restarting", "finishing"):
            self.changes |= {"phase": phase, "advanced_at": time.time_ns()}

    def _finish(self) -> None:
        """The guest has run from the point, so only Nova's own failure can still spoil it."""
        server = self._cloud.nova.server(self._row.server_id)
        if server and server.status == "ERROR" and not server.task:
            raise _Failed(f"Nova could not start the restored server: {server.fault}")
        if not server or not server.task:
            self._enter("done")

    def _advance(self) -> None:
        row, nova = self._row, self._cloud.nova
        if row.phase == "finishing":
            self._finish()
            return
        if not row.host:
            self.changes["host"] = self._check(nova.server(row.server_id)).host or ""
            return

        # Nova is asked first: if it had no task and the agent still waits after that, then no
        # reboot has just restored the server, and another cannot undo it.
        is_waiting = row.phase == "restarting"
        server = nova.server(row.server_id) if is_waiting else None
        try:
            state = outcomes.ask_agent(self._cloud, row)
        except Unavailable:
            # An evacuated server must not wait for its dead host.
            with contextlib.suppress(Unavailable):
                self._check(server if is_waiting else nova.server(row.server_id))
            raise
        self.changes |= outcomes.from_agent(row, state)
        self._is_settled = state["phase"] in ("done", "failed")
        if state["phase"] == "failed":
            raise _Failed(state["reason"])
        if state["phase"] == "done":
            self._enter("finishing" if state["method"] == "cold" else "done")
            return
        self._enter(state["phase"])
        if state["phase"] == "loading":
            # If the load is cut short, it needs another.
            self.changes["reboots"] = 0
        if is_waiting and state["phase"] == "restarting":
            self._restart(self._check(server))

    def _check_patience(self, cause: str) -> None:
        row, now = self._row, time.time_ns()
        if row.server_id is None and now - row.created_at > _NEW_SERVER_PATIENCE:
            raise _Failed(
                "it was cut short as the server was being made; delete any, and try again"
            )
        # Its guest is at work, and its job goes on without the agent.
        if row.phase == "filling":
            return
        timeout = self._cloud.conf.controller.restore_timeout * SECOND
        if now - self.changes.get("advanced_at", row.advanced_at) <= timeout:
            return
        if row.phase == "finishing":
            self._enter("done")
        else:
            raise _Failed(
                f"it was given up after {format_duration(timeout)} of waiting for {cause}; look at "
                "the server, and try again"
            )

    def _give_up(self, reason: str) -> None:
        row = self._row
        self.changes |= {"phase": "failed", "reason": reason}
        if row.host:
            with contextlib.suppress(Refusal):
                cancel = {"restore_id": row.id}
                self._cloud.agents.cast("work.cancel_restore", cancel, server=row.host)
        # A trust must last until Nova has deleted the server.
        if row.volumes is not None or (row.trust_id and not row.in_place):
            self.changes["check_at"] = time.time_ns()
        if not row.in_place or reason == _DELETED:
            self.changes["disks"] = None
            if row.server_id and not row.in_place:
                with contextlib.suppress(Refusal):
                    owner = self._cloud.nova.owner(row.trust_id)
                    self._cloud.nova.delete_server(row.server_id, owner)
            return
        if not self._is_settled:
            self.changes["check_at"] = time.time_ns() + SECOND
            if "disks" not in self.changes:
                self.changes["disks"] = "mixed" if row.disks == "mixed" else None
            if self.changes["disks"] != "unchanged":
                self.changes |= outcomes.from_store(self._cloud, row)
        elif self.changes.get("disks") == "mixed" and "undo_point_id" not in self.changes:
            # Its job did not live to name it.
            self.changes = outcomes.from_store(self._cloud, row) | self.changes
        self.changes["reason"] = outcomes.explained(reason, self.changes.get("disks", row.disks))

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


def _take_step(cloud: Cloud, row: Row, claim: Claim) -> Document:
    if row.new_volume:
        changes = disk_restores.take_step(cloud, row, claim)
    else:
        work = _Step(cloud, row)
        work.run()
        changes = work.changes
    now = time.time_ns()
    if changes.get("phase") in ("done", "failed"):
        return {"check_at": None, "finished_at": now, "held_server_id": None} | changes
    return changes | {"check_at": now + int(STEP_SECONDS * SECOND) // 2}


def _clear_up(cloud: Cloud, row: Row) -> Document:
    if row.in_place:
        return outcomes.ask_after(cloud, row)
    return (disk_restores.clear_up if row.new_volume else new_volumes.remove)(cloud, row)


def step(cloud: Cloud, row: Row) -> None:
    if not (claim := Claim(cloud, row)).extend():
        return
    values = _clear_up(cloud, row) if row.finished_at else _take_step(cloud, row, claim)
    is_written = claim.write(values)
    if is_written and row.trust_id and values["check_at"] is None:
        cloud.nova.keystone.revoke(row.trust_id)
    if is_written and (phase := values.get("phase")) in ("done", "failed"):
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
        self._sweep_at = 0.0

    def _sweep(self) -> None:
        try:
            new_ports.sweep(self._cloud)
        except Refusal as error:
            LOG.warning("Ports that restores have left wait for the next sweep: %s", error)

    def start_those_due(self) -> None:
        done = {each for each in self._steps if each.done()}
        self._steps -= done
        if time.monotonic() >= self._sweep_at and len(self._steps) < _AT_ONCE:
            self._sweep_at = time.monotonic() + new_ports.SWEEP_SECONDS
            self._steps.add(self._pool.submit(self._sweep))
        due = restores.select().where(restores.c.check_at <= time.time_ns())
        with self._cloud.db.transaction() as db:
            rows = db.execute(due.order_by(restores.c.check_at).limit(_AT_ONCE - len(self._steps)))
            self._steps |= {self._pool.submit(step, self._cloud, row) for row in rows}
        for each in done:
            each.result()
