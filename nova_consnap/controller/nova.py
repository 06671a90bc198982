"""Every call to Nova."""

import dataclasses
import functools
from typing import Any, Self
from urllib.parse import quote

from keystoneauth1 import exceptions, loading, service_token, token_endpoint
from oslo_config import cfg
from oslo_context.context import RequestContext

from consnap_agent.service.messages import ServerDetails
from consnap_agent.service.refusals import Conflict, Forbidden, Invalid, NotFound, Unavailable
from nova_consnap.conf.nova import GROUP

# The first in which a new server can be given its host
_MICROVERSION = "2.74"
_REFUSALS = {400: Invalid, 403: Forbidden, 404: NotFound, 409: Conflict, 413: Forbidden}
_HOST_RULE = "compute:servers:create:requested_destination"
_SIZES = ("ram", "vcpus", "disk", "ephemeral", "swap")


def _sizes(flavor: dict[str, Any]) -> dict[str, int]:
    flavor = {"ephemeral": flavor.get("OS-FLV-EXT-DATA:ephemeral")} | flavor
    return {name: int(flavor.get(name) or 0) for name in _SIZES}


@dataclasses.dataclass(frozen=True)
class Server:
    id: str
    name: str
    project_id: str
    host: str | None
    status: str
    task: str | None
    locked: bool
    sizes: dict[str, int]
    volumes: frozenset[str]
    security_groups: list[str]
    fault: str

    @classmethod
    def read(cls, value: dict[str, Any]) -> Self:
        return cls(
            id=value["id"],
            name=value["name"],
            project_id=value["tenant_id"],
            host=value["OS-EXT-SRV-ATTR:host"],
            status=value["status"],
            task=value["OS-EXT-STS:task_state"],
            locked=value["locked"],
            sizes=_sizes(value["flavor"]),
            volumes=frozenset(v["id"] for v in value["os-extended-volumes:volumes_attached"]),
            security_groups=sorted({group["name"] for group in value.get("security_groups", ())}),
            fault=value.get("fault", {}).get("message", ""),
        )


class Nova:
    """Calls go as the service user, unless they are given a tenant's context."""

    def __init__(self, conf: cfg.ConfigOpts) -> None:
        self._conf = conf

    @functools.cached_property
    def _adapter(self) -> Any:
        auth = loading.load_auth_from_conf_options(self._conf, GROUP)
        if not auth:
            raise Unavailable("the service cannot log in to Nova; its operator must set [nova]")
        session = loading.load_session_from_conf_options(self._conf, GROUP, auth=auth)
        return loading.load_adapter_from_conf_options(self._conf, GROUP, session=session, auth=auth)

    def _call(
        self, method: str, *path: str, tenant: RequestContext | None = None, body: object = None
    ) -> Any:
        options: dict[str, Any] = {"microversion": _MICROVERSION, "raise_exc": False, "log": False}
        try:
            if tenant:
                user = token_endpoint.Token(self._adapter.get_endpoint(), tenant.auth_token or "")
                options["auth"] = service_token.ServiceTokenAuthWrapper(user, self._adapter.auth)
            url = "".join(f"/{quote(part, safe='')}" for part in path)
            reply = self._adapter.request(url, method, json=body, **options)
        except exceptions.ClientException as error:
            raise Unavailable("Nova does not answer; try again later") from error
        if reply.ok:
            return reply.json() if reply.content else None
        try:
            refusal, (fault,) = _REFUSALS[reply.status_code], reply.json().values()
            message = fault["message"]
        except (KeyError, TypeError, ValueError):
            raise Unavailable(
                f"Nova has failed with {reply.status_code}; try again later"
            ) from None
        if _HOST_RULE in message:
            message += " The cloud's operator must allow that rule to ConSnap's service token."
        raise refusal(f"Nova refuses: {message}")

    def server(self, server_id: str) -> Server | None:
        try:
            return Server.read(self._call("GET", "servers", server_id)["server"])
        except NotFound:
            return None

    def networks(self, server_id: str) -> dict[str, str]:
        """Return the network of each of a server's MAC addresses."""
        ports = self._call("GET", "servers", server_id, "os-interface")["interfaceAttachments"]
        return {port["mac_addr"]: port["net_id"] for port in ports}

    def details(self, server: Server, earlier: ServerDetails | None = None) -> ServerDetails:
        networks = (earlier["networks"] if earlier else {}) | self.networks(server.id)
        return ServerDetails(networks=networks, security_groups=server.security_groups)

    def flavor_sizes(self, tenant: RequestContext, flavor_id: str) -> dict[str, int] | None:
        try:
            return _sizes(self._call("GET", "flavors", flavor_id, tenant=tenant)["flavor"])
        except NotFound:
            return None

    def create_server(self, tenant: RequestContext, request: dict[str, Any]) -> str:
        """As the tenant, and so under the tenant's quota and rights."""
        reply = self._call("POST", "servers", tenant=tenant, body={"server": request})
        return str(reply["server"]["id"])

    def hard_reboot(self, server_id: str) -> None:
        self._call("POST", "servers", server_id, "action", body={"reboot": {"type": "HARD"}})

    def delete_server(self, server_id: str) -> None:
        self._call("DELETE", "servers", server_id)
