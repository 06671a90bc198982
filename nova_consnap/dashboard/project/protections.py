"""The dialogs of protections and their points."""

import json
from typing import Any

from django.utils.translation import gettext_lazy as _
from horizon import exceptions, forms
from openstack_dashboard.api import nova

from consnap_agent.errors import Cause
from nova_consnap.dashboard import dialogs, display
from nova_consnap.dashboard.project import actions
from nova_consnap.osc.client import Document

_USUAL_POLICY = "default"


class PolicyChoice(dialogs.Form):
    policy_id = forms.ChoiceField(label=_("Policy"))
    blame = {Cause.INTERVAL_QUOTA: "policy_id", Cause.STORAGE_QUOTA: "policy_id"}  # noqa: RUF012

    def __init__(self, *args: Any, policies: list[Document], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        label = _("%(name)s (every %(every)s)")
        self.fields["policy_id"].choices = [
            (p["id"], label % {"name": p["name"], "every": display.duration(p["interval_ms"])})
            for p in policies
        ]
        # For retention.js
        self.fields["policy_id"].widget.attrs["data-consnap-policies"] = json.dumps(
            {p["id"]: {key: p[key] for key in ("interval", "retention")} for p in policies}
        )


class ProtectForm(PolicyChoice):
    server_id = forms.ChoiceField(label=_("Server"))
    field_order = ("server_id", "policy_id")
    blame = PolicyChoice.blame | {Cause.SERVER_UNFIT: "server_id", Cause.NO_AGENT: "server_id"}

    def __init__(self, *args: Any, servers: list[Any], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        names = [server.name for server in servers]
        self.fields["server_id"].choices = [
            (s.id, s.name if names.count(s.name) == 1 else f"{s.name} ({s.id[:8]})")
            for s in sorted(servers, key=lambda server: server.name.casefold())
        ]


class Protect(dialogs.Dialog):
    form_class, route, explanation = ProtectForm, "protections:create", "protect"
    page_title, submit_label = _("Protect Server"), _("Protect")

    def _servers(self) -> list[Any]:
        try:
            if server_id := self.kwargs.get("server_id"):
                return [nova.server_get(self.request, str(server_id))]
            servers, _more = nova.server_list(self.request)
        except Exception:
            exceptions.handle(self.request, _("Unable to list servers."), redirect=self.cancel_url)
        held = {p["server_id"] for p in self.client.protections.list() if p["status"] != "deleting"}
        return [server for server in servers if server.id not in held]

    def load(self) -> Document:
        servers, policies = self._servers(), list(self.client.policies.list())
        return {"servers": servers, "policies": policies, "is_futile": not (servers and policies)}

    def get_form_kwargs(self) -> Document:
        policies = self.loaded["policies"]
        usual = next((p["id"] for p in policies if p["name"] == _USUAL_POLICY), None)
        choices = {"servers": self.loaded["servers"], "policies": policies}
        return {**super().get_form_kwargs(), **choices, "initial": {"policy_id": usual}}

    def act(self, data: Document) -> str:
        self._made = self.client.protections.create(**data)
        return ""

    def get_success_url(self) -> str:
        return actions.url("timeline", self._made["id"])


class OfProtection(dialogs.Dialog):
    """About a protection, and one of its points if the address names one."""

    needs_ways = False

    def load(self) -> Document:
        self.id = str(self.kwargs["protection_id"])
        self.points = self.client.points(self.id)
        found: Document = {"protection": self.client.protections.get(self.id)}
        if "point_id" in self.kwargs:
            point = self.points.get(self.kwargs["point_id"], restorable=self.needs_ways)
            found |= {"point": point, "instant": display.moment(point["taken_at"], "exact")}
        return found


class ChangePolicy(OfProtection):
    form_class, route, explanation = PolicyChoice, "protections:update", "change_policy"
    page_title = submit_label = _("Change Policy")

    def load(self) -> Document:
        return super().load() | {"policies": list(self.client.policies.list())}

    def get_form_kwargs(self) -> Document:
        initial = {"policy_id": self.loaded["protection"]["policy_id"]}
        own = {"policies": self.loaded["policies"], "initial": initial}
        return {**super().get_form_kwargs(), **own}

    def act(self, data: Document) -> str:
        changed = self.client.protections.update(self.id, **data)
        return str(_("%(name)s is now under the policy %(policy_name)s.") % changed)


class Suspend(OfProtection):
    route, explanation = "protections:update", "suspend"
    page_title, submit_label = _("Suspend Protection"), _("Suspend")

    def act(self, data: Document) -> str:
        changed = self.client.protections.update(self.id, suspended=True)
        return str(_("The protection of %(name)s is suspended.") % changed)


class Resume(OfProtection):
    route, explanation = "protections:update", "resume"
    page_title, submit_label = _("Resume Protection"), _("Resume")

    def act(self, data: Document) -> str:
        changed = self.client.protections.update(self.id, suspended=False)
        return str(_("The protection of %(name)s goes on.") % changed)


class Delete(OfProtection):
    route, explanation, is_dangerous = "protections:delete", "delete", True
    page_title, submit_label = _("Delete Protection"), _("Delete All Points")

    def act(self, data: Document) -> str:
        self.client.protections.delete(self.id)
        return str(_("The points of %(name)s are being deleted.") % self.loaded["protection"])

    def get_success_url(self) -> str:
        return actions.url("index")


class PinForm(dialogs.Form):
    name = forms.CharField(label=_("Name"), required=False)
    blame = {Cause.NAME_TAKEN: "name", Cause.INVALID_VALUE: "name"}  # noqa: RUF012


class TakePoint(OfProtection):
    form_class, route, explanation = PinForm, "points:create", "pin"
    page_title, submit_label = _("Pin This Moment"), _("Pin")

    def act(self, data: Document) -> str:
        self.points.create(pinned=True, **data)
        return str(_("A point of %(name)s is taken and pinned.") % self.loaded["protection"])


class Pin(OfProtection):
    form_class, route, explanation = PinForm, "points:update", "pin"
    page_title, submit_label = _("Pin Point"), _("Pin")

    def act(self, data: Document) -> str:
        self.points.update(self.kwargs["point_id"], pinned=True, **data)
        return str(_("The point is pinned."))


class Unpin(OfProtection):
    route, explanation = "points:update", "unpin"
    page_title, submit_label = _("Unpin Point"), _("Unpin")

    def act(self, data: Document) -> str:
        self.points.update(self.kwargs["point_id"], pinned=False)
        return str(_("The point is no longer pinned."))
