"""Every call to Neutron."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self
from urllib.parse import quote

from oslo_context.context import RequestContext

from consnap_agent.service.refusals import NotFound


@dataclasses.dataclass(frozen=True)
class Port:
    id: str
    mac: str
    network_id: str
    device_id: str
    description: str
    # The ids of its security groups, or None without port security
    groups: list[str] | None

    @classmethod
    def read(cls, value: dict[str, Any]) -> Self:
        is_secured = value.get("port_security_enabled", True) and "security_groups" in value
        return cls(
            id=value["id"],
            mac=value["mac_address"],
            network_id=value["network_id"],
            device_id=value["device_id"],
            description=value.get("description", ""),
            groups=sorted(value["security_groups"]) if is_secured else None,
        )


class Neutron:
    """Calls go as the service user, unless they are given a tenant's context."""

    def __init__(self, request: Callable[..., Any]) -> None:
        self._request = request

    def _call(self, method: str, *path: str, **options: Any) -> Any:
        url = "".join(f"/{quote(part, safe='')}" for part in ("v2.0", *path))
        return self._request(method, url, **options)

    def ports(self, **equal: str | list[str]) -> list[Port]:
        return list(map(Port.read, self._call("GET", "ports", params=equal)["ports"]))

    def has_port_security(self, tenant: RequestContext, network_id: str) -> bool | None:
        """Whether a network's new ports have it. Return None if there is no such network."""
        try:
            network = self._call("GET", "networks", network_id, tenant=tenant)["network"]
        except NotFound:
            return None
        return bool(network.get("port_security_enabled", True))

    def group_name(self, tenant: RequestContext, group_id: str) -> str | None:
        try:
            reply = self._call("GET", "security-groups", group_id, tenant=tenant)
        except NotFound:
            return None
        return str(reply["security_group"]["name"])

    def create_port(self, tenant: RequestContext, values: dict[str, Any]) -> str:
        """As the tenant, and so under the tenant's quota and rights."""
        return str(self._call("POST", "ports", tenant=tenant, json={"port": values})["port"]["id"])

    def delete_port(self, port_id: str) -> None:
        self._call("DELETE", "ports", port_id)
