"""Restoring one disk as a new volume, by way of an image, which suits every backend of Cinder.

A host that holds the point sends the disk, and a controller passes it on to Glance.
"""

import contextlib
import threading
import time
import uuid
from collections.abc import Iterator
from typing import NotRequired, TypedDict

from consnap_agent.service.messages import Ticket
from consnap_agent.service.refusals import Conflict, Refusal, Unavailable
from consnap_agent.service.transfer import channel
from consnap_agent.times import UNDO_PERIOD
from consnap_agent.units import SECOND
from nova_consnap.controller import new_volumes, reach
from nova_consnap.controller.claims import Claim
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.scope import Document, Row

MAX_IN_A_PROJECT = 4
_MAX_UPLOADS = 3
# Each holds one of the threads that all restores share.
_UPLOADING = threading.Semaphore(4)
_COMING = ("creating", "downloading")


class NewVolume(TypedDict):
    # Its target in the point, such as vdb
    disk: str
    # The request for Cinder
    values: Document
    # For a root disk, the properties of the image that it was made from
    boots_as: dict[str, str] | None
    uploads: int
    id: NotRequired[str]


def _image_id(row: Row, upload: int) -> str:
    """Glance never takes an id twice."""
    return str(uuid.uuid5(uuid.UUID(row.id), str(upload)))


def _delete_images(cloud: Cloud, row: Row, uploads: int) -> None:
    for upload in range(1, uploads + 1):
        cloud.nova.glance.delete(_image_id(row, upload))


class _Step:
    def __init__(self, cloud: Cloud, row: Row, claim: Claim) -> None:
        self._cloud, self._nova, self._row, self._claim = cloud, cloud.nova, row, claim
        self._wanted: NewVolume = row.new_volume.copy()
        self.changes: Document = {}

    def _enter(self, phase: str) -> None:
        self.changes |= {"phase": phase, "advanced_at": time.time_ns(), "new_volume": self._wanted}
        if phase in ("finishing", "done"):
            self.changes["reason"] = ""

    def _pieces(self, ticket: Ticket) -> Iterator[bytes]:
        for piece in channel.fetch(ticket):
            if self._claim.is_lost or not threading.main_thread().is_alive():
                raise Unavailable("the controller was stopped; try again")
            yield piece

    def _upload(self, ticket: Ticket) -> None:
        row, wanted = self._row, self._wanted
        if wanted["uploads"] >= _MAX_UPLOADS:
            raise Conflict(row.reason or "its controller keeps being stopped; try again")
        _delete_images(self._cloud, row, wanted["uploads"])
        tenant = self._nova.keystone.trustor(row.trust_id)
        wanted["uploads"] += 1
        self._enter("loading")
        if not self._claim.write(self.changes):
            return
        failures: list[Refusal] = []

        def pieces() -> Iterator[bytes]:
            # keystoneauth would pass it off as Glance's.
            try:
                yield from self._pieces(ticket)
            except Refusal as error:
                failures.append(error)
                raise

        try:
            with self._claim.kept():
                image_id = _image_id(row, wanted["uploads"])
                self._nova.glance.upload(tenant, image_id, f"consnap-restore-{row.id}", pieces())
        except Refusal as error:
            self._enter("loading")
            raise [*failures, error][0] from None
        self._enter("finishing")

    def _load(self) -> None:
        if not _UPLOADING.acquire(blocking=False):
            self._enter(self._row.phase)
            return
        try:
            if ticket := reach.borrow(self._cloud, self._row, self._wanted["disk"]):
                self._upload(ticket)
        finally:
            _UPLOADING.release()

    def _finish(self) -> None:
        row, wanted, cinder = self._row, self._wanted, self._nova.cinder
        if not (made := cinder.marked(row.project_id, new_volumes.MARK, row.id)):
            if "id" in wanted:
                raise Conflict("the volume was deleted")
            own = {"imageRef": _image_id(row, wanted["uploads"])}
            values = wanted["values"] | own | {"metadata": {new_volumes.MARK: row.id}}
            wanted["id"] = cinder.create(self._nova.keystone.trustor(row.trust_id), values)
            self._enter("finishing")
            return
        wanted["id"], status = made[0].id, made[0].status
        if status.startswith("error"):
            raise Conflict(new_volumes.NOT_MADE)
        if status in _COMING:
            # Cinder takes as long as the disk is large.
            self._enter("finishing")
            return
        cinder.set_bootable(wanted["id"], wanted["boots_as"])
        _delete_images(self._cloud, row, wanted["uploads"])
        self._enter("done")

    def run(self) -> None:
        row, timeout = self._row, self._cloud.conf.controller.restore_timeout * SECOND
        waits_for = "the compute node that holds the point is busy; try again later"
        try:
            (self._finish if row.phase == "finishing" else self._load)()
        except Unavailable as error:
            waits_for = self.changes["reason"] = error.detail
        if self.changes.get("phase") == "done":
            return
        if time.time_ns() - self.changes.get("advanced_at", row.advanced_at) > timeout:
            raise Conflict(waits_for)
        if time.time_ns() - row.created_at > UNDO_PERIOD:
            raise Conflict("it was given up after a day; ask the operator")


def take_step(cloud: Cloud, row: Row, claim: Claim) -> Document:
    step = _Step(cloud, row, claim)
    try:
        step.run()
    except Refusal as error:
        failed = {"phase": "failed", "reason": error.detail, "check_at": time.time_ns()}
        return step.changes | failed
    return step.changes


def clear_up(cloud: Cloud, row: Row) -> Document:
    """Take a step to delete what a failed one has made, and return the changes to its row."""
    changes, age = new_volumes.remove(cloud, row), time.time_ns() - row.finished_at
    with contextlib.suppress(Refusal):
        _delete_images(cloud, row, row.new_volume["uploads"])
        return changes
    return changes if age > UNDO_PERIOD else {"check_at": time.time_ns() + max(SECOND, age // 10)}
