"""What the plugin adds to Horizon's own Instances pages."""

import logging
from typing import Any

from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _
from horizon import tabs
from horizon.utils.memoized import memoized
from openstack_dashboard.dashboards.project.instances.tables import CreateSnapshot, InstancesTable

from nova_consnap.dashboard import api, listing
from nova_consnap.dashboard.project import actions, timeline
from nova_consnap.osc.client import ApiError, Document

LOG = logging.getLogger(__name__)

# The Instances page must work while ConSnap does not.
_PATIENT_SECONDS = 2


@memoized  # type: ignore[untyped-decorator]
def _protections(request: HttpRequest) -> dict[str, str] | None:
    """Their ids by their servers', or None if that cannot be known."""
    if not request.user.has_perm(api.PERMISSION):
        return None
    try:
        found = list(api.client(request, _PATIENT_SECONDS).protections.list())
    except ApiError as error:
        LOG.warning("Leaving out ConSnap's actions: %s", error)
        return None
    return {each["server_id"]: each["id"] for each in found if each["status"] != "deleting"}


class Protect(listing.DialogLink):
    name, verbose_name, url = "consnap_protect", _("Protect"), f"{actions.PANEL}:protect_server"
    policy_rules = api.rules("protections:create")

    def allowed(self, request: HttpRequest, server: Any) -> bool:
        known = _protections(request)
        return known is not None and server.id not in known and server.status != "BUILD"


class Restore(listing.Link):
    name, verbose_name, url = "consnap_restore", _("Restore…"), f"{actions.PANEL}:timeline"
    policy_rules = api.rules("restores:create")

    def allowed(self, request: HttpRequest, server: Any) -> bool:
        return server.id in (_protections(request) or ())

    def get_link_url(self, server: Any) -> str:
        return actions.url("timeline", _protections(self.table.request)[server.id])


def add_actions() -> None:
    """Horizon has a hook for a plugin's tabs, but none for its actions."""
    usual, added = InstancesTable._meta.row_actions, (Protect, Restore)
    place = usual.index(CreateSnapshot) + 1
    InstancesTable._meta.row_actions = (*usual[:place], *added, *usual[place:])
    InstancesTable.base_actions.update({action.name: action() for action in added})


class ProtectionTab(tabs.Tab):  # type: ignore[misc]
    slug, name, template_name = "consnap", _("Continuous Protection"), "consnap/_instance_tab.html"
    permissions, policy_rules, preload = (api.PERMISSION,), api.rules("protections:index"), False

    def get_context_data(self, request: HttpRequest) -> Document:
        server = self.tab_group.kwargs["instance"]
        try:
            found = list(api.client(request).protections.list(server_id=server.id))
        except ApiError as error:
            return {"failure": api.sentence(api.reason(error))}
        if protection := next((each for each in found if each["status"] != "deleting"), None):
            return timeline.context(request, protection)
        return {"server": server, "may_protect": api.may(request, "protections:create")}
