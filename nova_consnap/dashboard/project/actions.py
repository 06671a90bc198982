"""The buttons of the project's tables."""

from datetime import UTC, datetime, timedelta

from django.http import HttpRequest
from django.urls import reverse
from django.utils.translation import gettext_lazy as _

from consnap_agent import times, units
from nova_consnap.dashboard import api
from nova_consnap.dashboard.listing import DialogLink, Link
from nova_consnap.osc.client import Document

PANEL = "horizon:project:consnap"
_UNDO_PERIOD = timedelta(seconds=times.UNDO_PERIOD / units.SECOND)


def url(view: str, *arguments: object) -> str:
    return str(reverse(f"{PANEL}:{view}", args=arguments))


def is_recent(restore: Document) -> bool:
    return datetime.fromisoformat(restore["created_at"]) + _UNDO_PERIOD > datetime.now(UTC)


def can_undo(restore: Document) -> bool:
    has_changed = restore["status"] != "running" and restore["undo_point_id"] is not None
    return has_changed and is_recent(restore) and not restore.get("undone_by")


class Protect(DialogLink):
    name, verbose_name, url, icon = "protect", _("Protect Server"), f"{PANEL}:protect", "plus"
    policy_rules = api.rules("protections:create")


class Timeline(Link):
    name, verbose_name, url = "timeline", _("Restore…"), f"{PANEL}:timeline"
    policy_rules = api.rules("restores:create")

    def allowed(self, request: HttpRequest, protection: Document) -> bool:
        return bool(protection["status"] != "deleting")


class TakePoint(DialogLink):
    name, verbose_name, url = "take_point", _("Pin This Moment"), f"{PANEL}:take_point"
    policy_rules = api.rules("points:create")

    def allowed(self, request: HttpRequest, protection: Document) -> bool:
        return protection["status"] in ("protecting", "limited", "behind")


class _Change(DialogLink):
    policy_rules = api.rules("protections:update")

    def allowed(self, request: HttpRequest, protection: Document) -> bool:
        return bool(protection["status"] != "deleting")


class ChangePolicy(_Change):
    name, verbose_name, url = "change_policy", _("Change Policy"), f"{PANEL}:change_policy"


class Suspend(_Change):
    name, verbose_name, url = "suspend", _("Suspend Protection"), f"{PANEL}:suspend"

    def allowed(self, request: HttpRequest, protection: Document) -> bool:
        return protection["status"] not in ("suspended", "ended", "deleting")


class Resume(_Change):
    name, verbose_name, url = "resume", _("Resume Protection"), f"{PANEL}:resume"

    def allowed(self, request: HttpRequest, protection: Document) -> bool:
        return bool(protection["status"] == "suspended")


class Delete(_Change):
    name, verbose_name, url = "delete", _("Delete Protection"), f"{PANEL}:delete"
    policy_rules, action_type = api.rules("protections:delete"), "danger"


class CreatePolicy(DialogLink):
    name, verbose_name, url, icon = "create", _("Create Policy"), f"{PANEL}:create_policy", "plus"
    policy_rules = api.rules("policies:create")


class _OfPolicy(DialogLink):
    def allowed(self, request: HttpRequest, policy: Document) -> bool:
        return not policy["is_public"] or api.may(request, "policies:publish")


class EditPolicy(_OfPolicy):
    name, verbose_name, url = "edit", _("Edit Policy"), f"{PANEL}:edit_policy"
    policy_rules = api.rules("policies:update")


class DeletePolicy(_OfPolicy):
    name, verbose_name, url = "delete", _("Delete Policy"), f"{PANEL}:delete_policy"
    policy_rules, action_type = api.rules("policies:delete"), "danger"


class Undo(DialogLink):
    name, verbose_name, url = "undo", _("Undo"), f"{PANEL}:undo"
    policy_rules = api.rules("restores:undo")

    def allowed(self, request: HttpRequest, restore: Document) -> bool:
        return can_undo(restore)
