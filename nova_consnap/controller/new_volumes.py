"""A new server's volumes: empty ones like the point's, into which the agent then loads it."""

import contextlib
import dataclasses
import functools
import time

from oslo_context.context import RequestContext

from consnap_agent.service import hardware
from consnap_agent.service.hardware import Hardware
from consnap_agent.service.messages import VolumeDetails
from consnap_agent.service.refusals import Conflict, Invalid, NotFound, Refusal, Unavailable
from consnap_agent.times import UNDO_PERIOD
from consnap_agent.units import GIB, SECOND
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.scope import Document, Row

# In a new volume's metadata, with the restore's id. By this a failed restore's volumes are found.
MARK = "consnap_restore"
# The tenant's request waits meanwhile, for only it has the token with which to make the server.
_READY_SECONDS = 15
_POLL_SECONDS = 0.3
_DELETABLE = ("available", "error", "error_deleting")
_IN_USE = ("in-use", "reserved")
# Cinder may still act on a request whose reply was lost.
_LATECOMERS = 15 * SECOND
_UNKNOWN = VolumeDetails(type="", zone="", image={}, delete_on_termination=False)
NOT_MADE = (
    "Cinder could not make a volume, and `openstack volume message list` says why; try again "
    "later, or name another volume type"
)


@dataclasses.dataclass(frozen=True)
class _Plan:
    old: hardware.Volume
    details: VolumeDetails
    type_id: str
    is_root: bool


class NewVolumes:
    def __init__(self, cloud: Cloud, context: RequestContext, protection: Row) -> None:
        self._nova, self._context, self._protection = cloud.nova, context, protection
        self._plans: list[_Plan] = []
        # By the id of the point's volume
        self.new_ids: dict[str, str] = {}

    def __bool__(self) -> bool:
        return bool(self._plans)

    def _details(self, volume_id: str) -> VolumeDetails:
        known = self._protection.details.get("volumes", {})
        details: VolumeDetails = known.get(volume_id, _UNKNOWN)
        if present := self._nova.cinder.volume(volume_id, self._context):
            return details | {"type": present.type, "zone": present.zone, "image": present.image}
        return details

    @functools.cached_property
    def _type_ids(self) -> dict[str, str]:
        return self._nova.cinder.type_ids(self._context)

    def _type_id(self, chosen: str | None, volume_id: str, details: VolumeDetails) -> str:
        if chosen and chosen not in self._type_ids:
            raise Invalid(f"volume_type: {chosen!r} does not exist; choose another")
        if not (type_id := self._type_ids.get(chosen or details["type"])):
            which = f"{details['type']!r}, is gone" if details["type"] else "is not known"
            raise Conflict(f"the type of volume {volume_id}, {which}; name a volume type")
        return type_id

    def like_disk(
        self, then: Hardware, target: str, wishes: Document
    ) -> tuple[Document, dict[str, str] | None]:
        """Return the request for a volume like any one disk, and for a root disk its image."""
        identity, chosen = then["disks"][target], wishes.get("volume_type")
        is_volume = hardware.is_volume(identity)
        details = self._details(identity) if is_volume else _UNKNOWN
        values = {
            "name": wishes["name"],
            "description": f"Restored from {target} of server {self._protection.server_id}",
            "size": -(-then["disk_sizes"][target] // GIB),
            "volume_type": self._type_id(chosen, identity, details)
            if is_volume or chosen
            else None,
            "availability_zone": details["zone"] or None,
        }
        volumes = then.get("volumes", [])
        root = volumes[0]["id"] if volumes and hardware.boots_from_volume(then) else None
        return values, details["image"] if identity in (root, hardware.ROOT_DISK) else None

    def plan(self, then: Hardware, chosen_type: str | None) -> None:
        volumes = then.get("volumes", [])
        if not volumes:
            if chosen_type:
                raise Invalid("volume_type: the point has no volumes; omit it")
            return
        for volume in volumes:
            details = self._details(volume["id"])
            type_id = self._type_id(chosen_type, volume["id"], details)
            is_root = volume is volumes[0] and hardware.boots_from_volume(then)
            self._plans.append(_Plan(volume, details, type_id, is_root))

    def _wait_until_ready(self) -> None:
        give_up_at = time.monotonic() + _READY_SECONDS
        for volume_id in self.new_ids.values():
            while (made := self._nova.cinder.volume(volume_id)) and made.status == "creating":
                if time.monotonic() > give_up_at:
                    raise Unavailable(
                        f"Cinder has not made the volumes in {_READY_SECONDS} s; try again later"
                    )
                time.sleep(_POLL_SECONDS)
            if not made or made.status != "available":
                raise Conflict(NOT_MADE)

    def make(self, restore_id: str, request: Document) -> Document:
        """Return their part of the request for Nova."""
        if not self._plans:
            return {}
        for number, plan in enumerate(self._plans, 1):
            values = {
                "name": f"{request['name']:.240}-{number}",
                "description": f"Restored from volume {plan.old['id']}",
                "size": -(-plan.old["size"] // GIB),
                "volume_type": plan.type_id,
                "availability_zone": plan.details["zone"] or None,
                "metadata": {MARK: restore_id},
            }
            self.new_ids[plan.old["id"]] = self._nova.cinder.create(self._context, values)
        self._wait_until_ready()

        mappings: list[Document] = []
        if image := request["imageRef"]:
            local = {"source_type": "image", "destination_type": "local", "uuid": image}
            mappings.append(local | {"boot_index": 0, "delete_on_termination": True})
        for plan in self._plans:
            volume_id = self.new_ids[plan.old["id"]]
            if plan.is_root:
                self._nova.cinder.make_bootable(self._context, volume_id, plan.details["image"])
            mappings.append(
                {"source_type": "volume", "destination_type": "volume", "uuid": volume_id}
                | {"boot_index": 0 if plan.is_root else -1, "disk_bus": plan.old["bus"]}
                | {"delete_on_termination": plan.details["delete_on_termination"]}
            )
        return {"block_device_mapping_v2": mappings}


def _are_gone(cloud: Cloud, row: Row) -> bool:
    """Once the server is gone, one that is in use has been put to use by its owner, and stays."""
    if row.server_id and (server := cloud.nova.server(row.server_id)):
        if server.task != "deleting":
            cloud.nova.delete_server(server.id, cloud.nova.owner(row.trust_id))
        return False
    if row.volumes is None:
        return True
    marked = cloud.nova.cinder.marked(row.project_id, MARK, row.id)
    for volume in marked:
        if volume.status in _DELETABLE:
            with contextlib.suppress(NotFound):
                cloud.nova.cinder.delete(volume)
    return all(volume.status in _IN_USE for volume in marked)


def remove(cloud: Cloud, row: Row) -> Document:
    """Take a step to delete the volumes of a failed restore, and return the changes to its row."""
    age = time.time_ns() - row.finished_at
    with contextlib.suppress(Refusal):
        if age > UNDO_PERIOD or (_are_gone(cloud, row) and age > _LATECOMERS):
            return {"check_at": None}
    return {"check_at": time.time_ns() + max(SECOND, age // 10)}
