"""A new server's ports, which are never more open than the old server's are now."""

import contextlib
import dataclasses
from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa
from oslo_context.context import RequestContext

from consnap_agent.service.refusals import Conflict, Forbidden, Invalid, NotFound
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.neutron import Port
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db.tables import restores

# Nova deletes only the ports that it has made. Ours have this name, and `sweep` deletes them.
NAME = "consnap-restored"
_DESCRIPTION = "Goes with the server of ConSnap's restore "
SWEEP_SECONDS = 15


@dataclasses.dataclass(frozen=True)
class _Plan:
    # An item of Nova's `networks`
    nic: Document
    # None for no port security
    groups: list[str] | None = None
    network_has_security: bool = True
    why: str = ""


class NewPorts:
    def __init__(self, cloud: Cloud, context: RequestContext, protection: Row) -> None:
        self._neutron, self._context, self._protection = cloud.nova.neutron, context, protection
        self._plans: list[_Plan] = []
        self._names: dict[str, str | None] = {}
        self._made: list[str] = []

    def _name(self, group_id: str) -> str | None:
        if group_id not in self._names:
            self._names[group_id] = self._neutron.group_name(self._context, group_id)
        return self._names[group_id]

    def _named(self, groups: Iterable[str]) -> str:
        return ", ".join(repr(self._name(group) or group) for group in groups)

    def _old_port(self, mac: str) -> Port | None:
        """A port that the tenant has made outlasts its server."""
        protection = self._protection
        network = protection.details["networks"].get(mac)
        for port in self._neutron.ports(mac_address=mac, project_id=protection.project_id):
            is_spare = not port.device_id and port.network_id == network
            if port.device_id == protection.server_id or is_spare:
                return port
        return None

    def _plan(self, mac: str, nic: Document, chosen: list[str] | None) -> _Plan:
        nic = dict(nic)
        own = nic.pop("security_groups", None)
        if "port" in nic:
            if own is not None:
                raise Invalid("a port that you give keeps its own security groups; set them on it")
            return _Plan(nic)
        secured = self._neutron.has_port_security(self._context, nic["uuid"])
        if secured is None:
            raise Conflict(f"the network {nic['uuid']} does not exist; name the networks")
        if (chosen := chosen if own is None else own) is not None:
            if unknown := [group for group in chosen if self._name(group) is None]:
                raise Invalid(f"security_groups: {unknown[0]} does not exist; choose another")
            return _Plan(nic, sorted(set(chosen)), secured, "as you chose")

        if old := self._old_port(mac):
            if old.groups is None and secured and old.network_id != nic["uuid"]:
                return _Plan(nic, [], secured, "as the old port was open on another network only")
            return _Plan(nic, old.groups, secured, "like the old port")
        # What was last seen of the port may be more open than what its owner last set.
        details = self._protection.details
        last = details.get("port_groups", {}).get(mac, details["security_groups"] or None)
        if last is None and not secured:
            return _Plan(nic, None, secured, "like its network")
        hint = f" (it once had {self._named(last)})" if last else ""
        return _Plan(nic, [], secured, f"as the old port is gone{hint}")

    def plan(self, macs: list[str], nics: list[Document], chosen: list[str] | None) -> None:
        if chosen is not None and all("port" in nic for nic in nics):
            raise Invalid("security_groups: they are for new ports, and none is made; omit them")
        self._plans = [self._plan(*pair, chosen) for pair in zip(macs, nics, strict=True)]

    def summary(self) -> str:
        def words(plan: _Plan) -> str:
            if "port" in plan.nic:
                return "keeps its own security groups"
            if plan.groups is None:
                return f"has no port security, {plan.why}"
            if plan.groups:
                return f"is in {self._named(plan.groups)}, {plan.why}"
            return f"is closed until you give it a security group, {plan.why}"

        return "; ".join(f"port {n} {words(plan)}" for n, plan in enumerate(self._plans, 1))

    def _make(self, plan: _Plan, restore_id: str) -> Document:
        values: dict[str, Any] = {"name": NAME, "description": _DESCRIPTION + restore_id}
        values["network_id"] = plan.nic["uuid"]
        if "fixed_ip" in plan.nic:
            values["fixed_ips"] = [{"ip_address": plan.nic["fixed_ip"]}]
        if plan.groups is not None:
            values["security_groups"] = plan.groups
        # Only a network's owner may name this.
        if (plan.groups is not None) != plan.network_has_security:
            values["port_security_enabled"] = plan.groups is not None
        try:
            self._made.append(self._neutron.create_port(self._context, values))
        except (Conflict, Forbidden, Invalid, NotFound) as error:
            raise Conflict(f"{error.detail}; mend that, or give a port of your own") from None
        return {"port": self._made[-1]}

    def make(self, restore_id: str) -> Document:
        """Return their part of the request for Nova, which gives all its ports the same groups."""
        new = [plan for plan in self._plans if "port" not in plan.nic]
        groups = new[0].groups if new else None
        if groups != [] and all(
            plan.groups == groups and plan.network_has_security == bool(groups) for plan in new
        ):
            request: Document = {"networks": [plan.nic for plan in self._plans] or "none"}
            return request | (
                {"security_groups": [{"name": id} for id in groups]} if groups else {}
            )
        return {
            "networks": [
                plan.nic if "port" in plan.nic else self._make(plan, restore_id)
                for plan in self._plans
            ]
        }

    def remove(self) -> None:
        for port_id in self._made:
            self._neutron.delete_port(port_id)


def sweep(cloud: Cloud) -> None:
    """Delete the ports whose server is deleted, was never made, or has let go of them."""
    # The ports first: a restore's row is older than they are.
    found = cloud.nova.neutron.ports(name=NAME, device_id="")
    with cloud.db.transaction() as db:
        running = set(db.scalars(sa.select(restores.c.id).where(restores.c.check_at.is_not(None))))
    for port in found:
        restore_id = port.description.removeprefix(_DESCRIPTION)
        if restore_id == port.description or restore_id in running:
            continue
        # Its restore may have bound it and ended meanwhile.
        if any(not now.device_id for now in cloud.nova.neutron.ports(id=port.id)):
            with contextlib.suppress(NotFound):
                cloud.nova.neutron.delete_port(port.id)
