"""Every call to Nova, and the way to the services beside it."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self
from urllib.parse import quote

from keystoneauth1 import adapter, exceptions, loading, service_token, token_endpoint
from oslo_config import cfg
from oslo_context.context import RequestContext

from consnap_agent.service.messages import ServerDetails, VolumeDetails
from consnap_agent.service.refusals import (
    Conflict,
    Forbidden,
    Invalid,
    NotFound,
    Refusal,
    Unavailable,
)
from nova_consnap.conf.nova import GROUP
from nova_consnap.controller.barbican import Barbican
from nova_consnap.controller.cinder import Cinder
from nova_consnap.controller.glance import Glance
from nova_consnap.controller.keystone import Keystone
from nova_consnap.controller.neutron import Neutron

# The first in which a new server can be given its host
_MICROVERSION = "2.74"
_REFUSALS = {400: Invalid, 403: Forbidden, 404: NotFound, 409: Conflict, 413: Forbidden}
_HOST_RULE = "compute:servers:create:requested_destination"
_SIZES = ("ram", "vcpus", "disk", "ephemeral", "swap")
# Of the volumes that a server has had, the details of so many are kept.
_MAX_VOLUMES = 100


def _sizes(flavor: dict[str, Any]) -> dict[str, int]:
    flavor = {"ephemeral": flavor.get("OS-FLV-EXT-DATA:ephemeral")} | flavor
    return {name: int(flavor.get(name) or 0) for name in _SIZES}


def _complaint(body: dict[str, Any]) -> str:
    """Glance and Barbican give it plainly, and the others under the name of its kind."""
    if plain := body.get("message") or body.get("description"):
        return " ".join(str(plain).replace("<br />", " ").split())
    (fault,) = body.values()
    return str(fault["message"])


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
    # Those of its volumes that are deleted with it
    dependent_volumes: frozenset[str] = frozenset()

    @classmethod
    def read(cls, value: dict[str, Any]) -> Self:
        # Nova has only the id and a few constants of a server whose cell is down.
        if "OS-EXT-STS:task_state" not in value:
            raise Unavailable("Nova cannot reach the server's cell; try again later")
        if "OS-EXT-SRV-ATTR:host" not in value:
            raise Unavailable("Nova hides the server's host from the service; ask the operator")
        attached = value["os-extended-volumes:volumes_attached"]
        return cls(
            id=value["id"],
            name=value["name"],
            project_id=value["tenant_id"],
            host=value["OS-EXT-SRV-ATTR:host"],
            status=value["status"],
            task=value["OS-EXT-STS:task_state"],
            locked=value["locked"],
            sizes=_sizes(value["flavor"]),
            volumes=frozenset(v["id"] for v in attached),
            dependent_volumes=frozenset(
                v["id"] for v in attached if v.get("delete_on_termination")
            ),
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

    def _request(
        self,
        peer: str,
        through: Any,
        method: str,
        url: str,
        tenant: RequestContext | None = None,
        is_raw: bool = False,
        **options: Any,
    ) -> Any:
        options["headers"] = {"Accept": "application/json"} | options.get("headers", {})
        try:
            if not (address := through.get_endpoint()):
                raise exceptions.EndpointNotFound
            if tenant:
                # An address in the catalog may end in the caller's project.
                address = address.replace(f"/{through.get_project_id()}", f"/{tenant.project_id}")
                user = token_endpoint.Token(address, tenant.auth_token or "")
                options["auth"] = service_token.ServiceTokenAuthWrapper(user, through.auth)
                options["endpoint_override"] = address
            reply = through.request(url, method, raise_exc=False, log=False, **options)
        except exceptions.ClientException as error:
            raise Unavailable(f"{peer} does not answer; try again later") from error
        if reply.ok:
            return reply if is_raw else reply.json() if reply.content else None
        try:
            refusal, message = _REFUSALS[reply.status_code], _complaint(reply.json())
        except (AttributeError, KeyError, TypeError, ValueError):
            raise Unavailable(
                f"{peer} has failed with {reply.status_code}; try again later"
            ) from None
        if _HOST_RULE in message:
            message += " The cloud's operator must allow that rule to ConSnap's service token."
        raise refusal(f"{peer} refuses: {message}")

    def _call(
        self,
        method: str,
        *path: str,
        tenant: RequestContext | None = None,
        body: object = None,
        **query: str,
    ) -> Any:
        url = "".join(f"/{quote(part, safe='')}" for part in path)
        options: dict[str, Any] = {"microversion": _MICROVERSION, "json": body, "params": query}
        return self._request("Nova", self._adapter, method, url, tenant, **options)

    def _beside(
        self, peer: str, service_type: str, version: str | None = None
    ) -> Callable[..., Any]:
        """The service in Nova's region, reached with the same login."""
        nova = self._adapter
        place = {"interface": nova.interface, "region_name": nova.region_name, "version": version}
        through = adapter.Adapter(nova.session, service_type, auth=nova.auth, **place)
        return functools.partial(self._request, peer, through)

    def missing_for_volumes(self) -> str:
        """Name a service that the catalog lacks, and that a disk needs to become a volume."""
        nova = self._adapter
        try:
            catalog = nova.auth.get_access(nova.session).service_catalog
        except exceptions.ClientException as error:
            raise Unavailable("Keystone does not answer; try again later") from error
        for name, kind in (("Cinder", "block-storage"), ("Glance", "image")):
            if not catalog.get_urls(kind, nova.interface, nova.region_name):
                return name
        return ""

    @functools.cached_property
    def barbican(self) -> Barbican:
        return Barbican(self._beside("Barbican", "key-manager", "1"))

    @functools.cached_property
    def glance(self) -> Glance:
        return Glance(self._beside("Glance", "image", "2"))

    @functools.cached_property
    def keystone(self) -> Keystone:
        return Keystone(self._beside("Keystone", "identity", "3"), self._adapter)

    @functools.cached_property
    def neutron(self) -> Neutron:
        return Neutron(self._beside("Neutron", "network"))

    @functools.cached_property
    def cinder(self) -> Cinder:
        return Cinder(self._beside("Cinder", "block-storage"))

    def server(self, server_id: str) -> Server | None:
        """Return None if it is deleted. One 404 does not show that."""
        with contextlib.suppress(NotFound):
            return Server.read(self._call("GET", "servers", server_id)["server"])
        try:
            listed = self._call("GET", "servers", "detail", all_tenants="1", uuid=server_id)
        except NotFound:
            raise Unavailable("Nova has failed with 404; try again later") from None
        # The filter is a pattern.
        found = [each for each in listed["servers"] if each["id"] == server_id]
        return Server.read(found[0]) if found else None

    def networks(self, server_id: str) -> dict[str, str]:
        """Return the network of each of a server's MAC addresses."""
        ports = self._call("GET", "servers", server_id, "os-interface")["interfaceAttachments"]
        return {port["mac_addr"]: port["net_id"] for port in ports}

    def _volumes(self, server: Server, earlier: ServerDetails | None) -> dict[str, VolumeDetails]:
        volumes = dict(earlier.get("volumes", {}) if earlier else {})
        # The agent asks again about one that is not known.
        with contextlib.suppress(Refusal):
            for volume_id in sorted(server.volumes):
                if volume := self.cinder.volume(volume_id):
                    volumes[volume_id] = VolumeDetails(
                        type=volume.type,
                        zone=volume.zone,
                        image=volume.image,
                        delete_on_termination=volume_id in server.dependent_volumes,
                    )
                    if volume.is_encrypted:
                        volumes[volume_id]["is_encrypted"] = True
        former = [volume_id for volume_id in volumes if volume_id not in server.volumes]
        for volume_id in former[:-_MAX_VOLUMES]:
            del volumes[volume_id]
        return volumes

    def details(self, server: Server, earlier: ServerDetails | None = None) -> ServerDetails:
        networks = (earlier["networks"] if earlier else {}) | self.networks(server.id)
        groups = dict(earlier.get("port_groups", {}) if earlier else {})
        # They serve only as a hint once a port is gone.
        with contextlib.suppress(Refusal):
            groups |= {port.mac: port.groups for port in self.neutron.ports(device_id=server.id)}
        details = ServerDetails(
            networks=networks, security_groups=server.security_groups, port_groups=groups
        )
        if volumes := self._volumes(server, earlier):
            details["volumes"] = volumes
        if earlier and "tpm_copies" in earlier:
            details["tpm_copies"] = earlier["tpm_copies"]
        return details

    def usable_hosts(self) -> set[str]:
        """Those that the scheduler may give a new server."""
        found = self._call("GET", "os-services", binary="nova-compute")["services"]
        return {s["host"] for s in found if (s["status"], s.get("state")) == ("enabled", "up")}

    def hosts_with_room(self, sizes: dict[str, int]) -> set[str]:
        """As Placement has it. The scheduler's own filters may yet turn one down."""
        disk = sizes["disk"] + sizes["ephemeral"] + -(-sizes["swap"] // 1024)
        wanted = {"MEMORY_MB": sizes["ram"], "DISK_GB": disk}
        placement, fitting = self._beside("Placement", "placement"), set()
        # A flavor's CPUs are of one kind or the other.
        for cpus in ("VCPU", "PCPU"):
            amounts = wanted | {cpus: sizes["vcpus"]}
            query = {"resources": ",".join(f"{kind}:{n}" for kind, n in amounts.items() if n)}
            found = placement("GET", "/allocation_candidates", microversion="1.29", params=query)
            fitting |= set(found["provider_summaries"])
        nodes = self._call("GET", "os-hypervisors", "detail")["hypervisors"]
        return {node["service"]["host"] for node in nodes if node["id"] in fitting}

    def flavor_sizes(self, tenant: RequestContext, flavor_id: str) -> dict[str, int] | None:
        try:
            return _sizes(self._call("GET", "flavors", flavor_id, tenant=tenant)["flavor"])
        except NotFound:
            return None

    def create_server(self, tenant: RequestContext, request: dict[str, Any]) -> str:
        """As the tenant, and so under the tenant's quota and rights."""
        reply = self._call("POST", "servers", tenant=tenant, body={"server": request})
        return str(reply["server"]["id"])

    def hard_reboot(self, server_id: str, tenant: RequestContext | None = None) -> None:
        reboot = {"reboot": {"type": "HARD"}}
        self._call("POST", "servers", server_id, "action", tenant=tenant, body=reboot)

    def delete_server(self, server_id: str, tenant: RequestContext | None = None) -> None:
        self._call("DELETE", "servers", server_id, tenant=tenant)

    def owner(self, trust_id: str | None) -> RequestContext | None:
        """Only a server's owner can read or delete its vTPM's secret, and so start or delete it."""
        return self.keystone.trustor(trust_id) if trust_id else None
