"""What a restore has left on its server's disks, also when that is found out late.

A job outlives its agent. So a restore that was given up is asked after until its agent has had the
last word, and meanwhile its store tells what it can.
"""

import contextlib
import time

import sqlalchemy as sa
from oslo_context.context import RequestContext

from consnap_agent.service import messages
from consnap_agent.service.messages import RestoreOrder, RestoreState
from consnap_agent.service.refusals import Refusal, Unavailable
from consnap_agent.store import pins
from consnap_agent.times import UNDO_PERIOD
from consnap_agent.units import SECOND
from nova_consnap.controller import point_ids, reach
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.histories import History
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db.tables import protections, restores

_AGENT_SECONDS = 5
_PAGE = 1000
_JOINT = ". The server's disks "
_DISKS = {
    "unchanged": "are unchanged",
    "restored": "hold the point",
    "mixed": "may mix two instants, so it cannot start until you undo this or restore again",
    None: "may have changed; Nova will not start it if they mix two instants",
}


def explained(reason: str, disks: str | None) -> str:
    return reason.partition(_JOINT)[0].rstrip(".") + _JOINT + _DISKS[disks]


def ask_agent(cloud: Cloud, row: Row) -> RestoreState:
    """This begins the restore, unless it is known or cancelled."""
    number, point = point_ids.split(row.point_id)
    order = RestoreOrder(
        id=row.id,
        store=messages.store_name(row.protection_id, number),
        point=point,
        server_id=row.server_id,
        in_place=row.in_place,
    )
    if row.volumes:
        order["volumes"] = row.volumes
    if row.home is not None:
        order["home"] = messages.store_name(row.protection_id, row.home)
    if row.trust_id:
        order["may_start_tpm"] = True
    if row.instant:
        order["instant"] = True
    if row.copy:
        order["copy"] = row.copy
    with cloud.db.transaction() as db:
        if key := db.scalar(
            sa.select(protections.c.key_fingerprint).filter_by(id=row.protection_id)
        ):
            order["key"] = key
    arguments: Document = {"order": order}
    if row.from_copy:
        order["from_copy"] = order["is_remote"] = True
    # Only an order's first coming counts, and the fetch is part of the checks.
    elif row.phase in ("queued", "checking") and reach.is_remote(cloud, row):
        order["is_remote"] = True
        # The job waits for a ticket, and says so if none comes.
        with contextlib.suppress(Unavailable):
            arguments["ticket"] = reach.borrow(cloud, row)
    state: RestoreState = cloud.agents.call(
        None, "work.restore", arguments, server=row.host, timeout=_AGENT_SECONDS
    )
    return state


def from_agent(row: Row, state: RestoreState) -> Document:
    """An agent of an earlier release does not speak of the disks."""
    disks = "restored" if state["phase"] == "done" else state.get("disks")
    changes: Document = {"method": state["method"], "disks": disks}
    if state.get("from_copy"):
        changes["from_copy"] = True
    if "loaded" in state:
        changes["loaded"] = state["loaded"]
    if state["undo_point"]:
        number = point_ids.split(row.point_id)[0] if row.home is None else row.home
        changes["undo_point_id"] = point_ids.join(number, state["undo_point"])
    return changes


def from_store(cloud: Cloud, row: Row) -> Document:
    """No byte changes before the safety point, and the point after it marks a finished load."""
    with contextlib.suppress(Refusal):
        admin = RequestContext(is_admin=True, overwrite=False)
        history = History.of(cloud, admin, row.protection_id)
        is_foreign = row.home is not None or row.from_copy
        store, target = history.locate(
            row.point_id if row.home is None else point_ids.join(row.home, 0)
        )

        def page(after: int, limit: int, since: int | None, pinned: bool) -> list[Document]:
            query = {"after": after, "limit": limit, "since": since, "until": None}
            return history.ask(store, "page", only_pinned=pinned, **query) or []

        for point in page(target, _PAGE, row.created_at, pinned=True):
            if point["kind"] == "safety" and point["name"] != pins.MIXED_DISKS:
                after = page(point["id"], 1, None, pinned=False)
                is_loaded = any((p["kind"], p["parent"]) == ("rewind", target) for p in after)
                undo = row.undo_point_id or point_ids.join(store.number, point["id"])
                if is_foreign or row.instant:
                    # Such a load leaves no mark of its end.
                    return {"undo_point_id": undo}
                return {"disks": "restored" if is_loaded else "mixed", "undo_point_id": undo}
    return {}


def _is_overtaken(cloud: Cloud, row: Row) -> bool:
    later = restores.select().filter_by(server_id=row.server_id).where(restores.c.id > row.id)
    with cloud.db.transaction() as db:
        return db.execute(later.limit(1)).first() is not None


def ask_after(cloud: Cloud, row: Row) -> Document:
    """Return the changes to a restore that was given up."""
    age = time.time_ns() - row.finished_at
    if age > UNDO_PERIOD or _is_overtaken(cloud, row):
        return {"check_at": None}
    changes: Document = {"check_at": time.time_ns() + max(SECOND, age // 10)}
    try:
        cancel = {"restore_id": row.id}
        cloud.agents.call(
            None, "work.cancel_restore", cancel, server=row.host, timeout=_AGENT_SECONDS
        )
        state = ask_agent(cloud, row)
    except Refusal:
        changes |= from_store(cloud, row)
    else:
        changes |= from_agent(row, state)
        if state["phase"] == "done":
            return changes | {"phase": "done", "reason": "", "check_at": None}
        if state["phase"] == "failed":
            changes["check_at"] = None
    return changes | {"reason": explained(row.reason, changes.get("disks", row.disks))}
