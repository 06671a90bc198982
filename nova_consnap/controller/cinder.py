"""Every call to Cinder."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, Self
from urllib.parse import quote

from oslo_context.context import RequestContext

from consnap_agent.service.refusals import Forbidden, NotFound


@dataclasses.dataclass(frozen=True)
class Volume:
    id: str
    status: str
    # The name of its type
    type: str
    zone: str
    metadata: dict[str, str]
    # The properties of the image that it was made from
    image: dict[str, str]
    is_multiattach: bool = False
    is_encrypted: bool = False

    @classmethod
    def read(cls, value: dict[str, Any]) -> Self:
        return cls(
            id=value["id"],
            status=value["status"],
            type=value["volume_type"],
            zone=value["availability_zone"],
            metadata=value["metadata"],
            image=value.get("volume_image_metadata", {}),
            is_multiattach=value["multiattach"],
            is_encrypted=value.get("encrypted", False),
        )


class Cinder:
    """Calls go as the service user, unless they are given a tenant's context."""

    def __init__(self, request: Callable[..., Any]) -> None:
        self._request = request

    def _call(self, method: str, *path: str, **options: Any) -> Any:
        url = "".join(f"/{quote(part, safe='')}" for part in path)
        return self._request(method, url, **options)

    def volume(self, volume_id: str, tenant: RequestContext | None = None) -> Volume | None:
        try:
            return Volume.read(self._call("GET", "volumes", volume_id, tenant=tenant)["volume"])
        except NotFound:
            return None

    def marked(self, project_id: str, key: str, value: str) -> list[Volume]:
        """Return a project's volumes that have this in their metadata."""
        query = {"all_tenants": "1", "project_id": project_id, "metadata": repr({key: value})}
        found = map(Volume.read, self._call("GET", "volumes", "detail", params=query)["volumes"])
        # Cinder passes over a filter that it does not allow.
        return [volume for volume in found if volume.metadata.get(key) == value]

    def holders(self, volume_id: str) -> set[str | None]:
        """Return the servers that have the volume, or are about to get it."""
        query = {"all_tenants": "1", "volume_id": volume_id}
        headers = {"OpenStack-API-Version": "volume 3.27"}
        found = self._call("GET", "attachments", params=query, headers=headers)["attachments"]
        return {each["instance"] for each in found if each["volume_id"] == volume_id}

    def set_metadata(self, volume_id: str, key: str, value: str) -> None:
        self._call("POST", "volumes", volume_id, "metadata", json={"metadata": {key: value}})

    def delete_metadata(self, volume_id: str, key: str) -> None:
        with contextlib.suppress(NotFound):
            self._call("DELETE", "volumes", volume_id, "metadata", key)

    def check_quota(self, tenant: RequestContext, gibibytes: int) -> None:
        """For a volume that is made later. Cinder has the last word then."""
        limits = self._call("GET", "limits", tenant=tenant)["limits"]["absolute"]
        for noun, most, used, more in (
            ("volumes", "maxTotalVolumes", "totalVolumesUsed", 1),
            ("GiB", "maxTotalVolumeGigabytes", "totalGigabytesUsed", gibibytes),
        ):
            if 0 <= limits[most] < limits[used] + more:
                raise Forbidden(
                    f"Cinder's quota allows {limits[most]} {noun}, and {limits[used]} are in use; "
                    "delete a volume, or ask the operator for a larger quota"
                )

    def type_ids(self, tenant: RequestContext) -> dict[str, str]:
        """Return the id of each type that the tenant may use, by its name and by its id."""
        types = self._call("GET", "types", tenant=tenant)["volume_types"]
        return {each[key]: each["id"] for key in ("name", "id") for each in types}

    def create(self, tenant: RequestContext, values: dict[str, Any]) -> str:
        """As the tenant, and so under the tenant's quota and rights."""
        reply = self._call("POST", "volumes", tenant=tenant, json={"volume": values})
        return str(reply["volume"]["id"])

    def make_bootable(self, tenant: RequestContext, volume_id: str, image: dict[str, str]) -> None:
        self.set_bootable(volume_id, image, tenant)

    def set_bootable(
        self, volume_id: str, image: dict[str, str] | None, tenant: RequestContext | None = None
    ) -> None:
        """It is bootable, with these properties, unless they are None."""
        actions: dict[str, object] = {"os-set_bootable": {"bootable": image is not None}}
        if image:
            actions["os-set_image_metadata"] = {"metadata": image}
        for name, arguments in actions.items():
            self._call(
                "POST", "volumes", volume_id, "action", tenant=tenant, json={name: arguments}
            )

    def delete(self, volume: Volume) -> None:
        if volume.status == "error_deleting":
            self._call("POST", "volumes", volume.id, "action", json={"os-force_delete": {}})
        else:
            self._call("DELETE", "volumes", volume.id)
