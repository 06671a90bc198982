"""Every call to Cinder."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self
from urllib.parse import quote

from oslo_context.context import RequestContext

from consnap_agent.service.refusals import NotFound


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

    @classmethod
    def read(cls, value: dict[str, Any]) -> Self:
        return cls(
            id=value["id"],
            status=value["status"],
            type=value["volume_type"],
            zone=value["availability_zone"],
            metadata=value["metadata"],
            image=value.get("volume_image_metadata", {}),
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

    def type_ids(self, tenant: RequestContext) -> dict[str, str]:
        """Return the id of each type that the tenant may use, by its name and by its id."""
        types = self._call("GET", "types", tenant=tenant)["volume_types"]
        return {each[key]: each["id"] for key in ("name", "id") for each in types}

    def create(self, tenant: RequestContext, values: dict[str, Any]) -> str:
        """As the tenant, and so under the tenant's quota and rights."""
        reply = self._call("POST", "volumes", tenant=tenant, json={"volume": values})
        return str(reply["volume"]["id"])

    def make_bootable(self, tenant: RequestContext, volume_id: str, image: dict[str, str]) -> None:
        actions: dict[str, object] = {"os-set_bootable": {"bootable": True}}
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
