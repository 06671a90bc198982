"""Rows as the API shows them, and as notifications carry them."""

import time
from collections.abc import Collection, Sequence
from typing import NamedTuple

from consnap_agent import times, units
from consnap_agent.errors import Cause
from consnap_agent.reclaim.retention import FOREVER
from consnap_agent.service.messages import Policy
from consnap_agent.units import MILLISECOND
from nova_consnap.controller import point_ids, shortfalls
from nova_consnap.controller.copies import showing
from nova_consnap.controller.scope import Document, Row

_PERCENT = {
    "queued": 0,
    "checking": 10,
    "rewinding": 50,
    "restarting": 30,
    "loading": 60,
    "finishing": 90,
}


def moment(instant: int | None) -> str | None:
    return None if instant is None else times.format_time(instant)


def _milliseconds(duration: int | None) -> float | None:
    return None if duration is None else round(duration / MILLISECOND, 3)


def policy(value: Policy) -> Document:
    return {
        "id": value["id"],
        "name": value["name"],
        "project_id": value["project_id"],
        "is_public": value["is_public"],
        "interval": units.exact_duration(value["interval"]),
        "interval_ms": _milliseconds(value["interval"]),
        "retention": value["retention"],
        "io_limit": value["io_limit"],
        "max_size": value["max_size"],
        "copy_target": value.get("copy_target"),
    }


class Health(NamedTuple):
    status: str
    reason: str = ""
    cause: Cause | None = None


def lacks_room(row: Row, current: Row) -> bool:
    """Whether a point waits for more of the quota than the protection has been given."""
    is_waiting = (current.state, current.cause) == ("blocked", Cause.STORAGE_QUOTA)
    return is_waiting and row.room is not None and row.room < current.wanted_room


def _health(row: Row, current: Row | None) -> Health:
    if row.held_server_id is None:
        return Health("deleting")
    if row.server_deleted:
        reason = "the server is deleted; its points can be restored as a new server"
        return Health("ended", reason, Cause.SERVER_DELETED)
    if row.suspended:
        return Health("suspended")
    if row.host is None:
        return Health("idle", "the server is on no host", Cause.NOT_RUNNING)
    if row.up_until is None:
        reason = "the server's host does not offer protection; ask the operator"
        return Health("blocked", reason, Cause.NO_AGENT)
    if row.up_until < time.time_ns():
        reason = "the agent on the server's host has stopped reporting"
        return Health("unknown", reason, Cause.AGENT_SILENT)
    # Just after a resume, the agent's last word is still that it is suspended.
    if not current or current.state == "suspended":
        return Health("starting")
    cause = Cause.named(current.cause) if current.reason else None
    # The agent has yet to hear that there is room now.
    if cause == Cause.STORAGE_QUOTA and not lacks_room(row, current):
        return Health("starting")
    return Health(current.state, current.reason, cause)


def health(row: Row, current: Row | None, warnings: Sequence[tuple[Cause, str]]) -> Health:
    found = _health(row, current)
    grave = [each for each in warnings if each[0] != Cause.CAP_MAY_BE_TOO_SMALL]
    if found.status == "protecting" and grave:
        cause, reason = grave[0]
        return Health("limited", reason, cause)
    return found


def status(row: Row, current: Row | None) -> tuple[str, str]:
    """Whether points come, and why not. `health` heeds the warnings too."""
    return _health(row, current)[:2]


def protection(
    row: Row,
    stores: Sequence[Row],
    is_admin: bool,
    unreachable: Collection[str] = (),
    copied: Sequence[Row] = (),
) -> Document:
    """`row` has its policy's and its service's columns too. `stores` are in order."""
    current = shortfalls.current_store(row, stores)
    filled = [each for each in (*stores, *copied) if each.newest_id]
    newest = max(filled, key=lambda each: (each.number, each.newest_id), default=None)
    warnings = list(shortfalls.warnings(row, stores, unreachable, copied))
    state, reason, cause = health(row, current, warnings)
    cut, horizon = shortfalls.cut(row, stores), shortfalls.horizon(row.retention)
    # In any other state, the agent's last word may be out of date.
    pace = current if state in ("protecting", "limited", "behind", "blocked") else None
    attached = current if state == "starting" else pace
    return {
        "id": row.id,
        "name": row.name,
        "project_id": row.project_id,
        "server_id": row.server_id,
        "policy_id": row.policy_id,
        "policy_name": row.policy_name,
        "suspended": row.suspended,
        "status": state,
        "reason": reason,
        "cause": cause and cause.value,
        "warnings": [{"cause": why.value, "reason": text} for why, text in warnings],
        "engine": attached.engine if attached else None,
        "interval_ms": _milliseconds(row.interval),
        "achieved_interval_ms": _milliseconds(pace.achieved_interval if pace else None),
        "pause_ms": _milliseconds(pace.pause if pace else None),
        "newest_point_id": newest and point_ids.join(newest.number, newest.newest_id),
        "newest_at": newest and moment(newest.newest_at),
        "oldest_at": moment(min((each.oldest_at for each in filled), default=None)),
        "history_ms": _milliseconds(shortfalls.reach(row, stores)),
        "retention_ms": None if horizon == FOREVER else _milliseconds(horizon),
        "size": sum(store.size for store in stores),
        "max_size": row.max_size,
        "needed_max_size": cut.needed if cut and cut.needed else None,
        "created_at": moment(row.created_at),
        "host": row.host if is_admin else None,
        "encrypted": shortfalls.is_encrypted(row, stores) and all(c.is_encrypted for c in copied),
        "copy": showing.summary(row, stores, copied, is_admin),
    }


def point(found: Document, store_number: int) -> Document:
    parent = found["parent"]
    return {
        "id": point_ids.join(store_number, found["id"]),
        "parent_id": parent and point_ids.join(store_number, parent),
        "taken_at": moment(found["taken_at"]),
    } | {
        name: found[name]
        for name in ("kind", "pause_ms", "changed_bytes", "stored_bytes", "pinned", "name")
    }


def _progress(row: Row) -> int:
    if row.phase == "filling":
        return int(_PERCENT["loading"] + (row.loaded or 0) * 0.3)
    return _PERCENT.get(row.phase, 100)


def restore(row: Row) -> Document:
    volume = row.new_volume or {}
    return {
        "id": row.id,
        "project_id": row.project_id,
        "protection_id": row.protection_id,
        "name": row.name,
        "point_id": row.point_id,
        "point_taken_at": moment(row.point_taken_at),
        "in_place": row.in_place,
        "server_id": row.server_id,
        "disk": volume.get("disk"),
        "volume_id": None if row.phase == "failed" else volume.get("id"),
        "status": {"done": "succeeded", "failed": "failed"}.get(row.phase, "running"),
        "phase": row.phase,
        "progress": _progress(row),
        "instant": bool(row.instant),
        "loaded": row.loaded,
        "from_copy": bool(row.from_copy),
        "method": row.method,
        "reason": row.reason,
        "disks": row.disks,
        "undo_point_id": row.undo_point_id,
        "undoes": row.undoes,
        "undone_by": row.undone_by,
        "user_id": row.user_id,
        "user_name": row.user_name,
        "new_name": row.new_name,
        "created_at": moment(row.created_at),
        "finished_at": moment(row.finished_at),
    }


def service(row: Row) -> Document:
    return {
        "host": row.host,
        "state": "up" if row.up_until >= time.time_ns() else "down",
        "seen_at": moment(row.seen_at),
        "version": row.version,
        "abilities": row.abilities,
        "pool_id": row.pool_id,
        "capacity": row.capacity,
        "free": row.free,
        "protections": row.protections,
        "reclamations": row.reclamations,
    }


def reclamation(store: Row, running_on: str | None) -> Document:
    return {
        "store": store.name,
        "protection_id": store.protection_id,
        "name": store.server_name,
        "project_id": store.project_id,
        "pool_id": store.pool_id,
        "state": "running" if running_on else "waiting",
        "host": running_on,
        "size": store.size,
        "max_size": store.max_size,
        "reclaimed_at": moment(store.reclaimed_at or None),
        "error": store.reclaim_error,
    }
