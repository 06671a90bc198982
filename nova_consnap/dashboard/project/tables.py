"""The panel's three tables."""

from collections.abc import Iterable
from typing import Any

from django.urls import reverse
from django.utils.translation import gettext_lazy as _

from nova_consnap.dashboard import api, display, listing
from nova_consnap.dashboard.listing import Column, name_column, time_column
from nova_consnap.dashboard.project import actions
from nova_consnap.osc.client import Client, Document

_SETTLED = ("protecting", "limited", "behind", "blocked", "idle", "suspended", "unknown", "ended")


def _progress_column(settled: Iterable[str]) -> Any:
    """Hidden. It tells Horizon which rows to fetch again."""
    choices = [(status, True) for status in settled]
    return Column("status", hidden=True, status=True, status_choices=choices)


class _ProtectionRow(listing.LiveRow):
    def fetch(self, client: Client, id: str) -> Document:
        return client.protections.get(id)


class Protections(listing.Table):
    name_ = Column("name", verbose_name=_("Server"), link=f"{actions.PANEL}:timeline")
    health = Column(display.health, verbose_name=_("Health"))
    newest = time_column("newest_at", _("Newest Point"), "ago")
    goes_back = Column(display.goes_back, verbose_name=_("Goes Back"))
    pace = Column(display.pace, verbose_name=_("Points"), classes=["hidden-xs", "hidden-sm"])
    size = Column(display.size, verbose_name=_("Size"))
    policy = name_column("policy_name", _("Policy"), "hidden-xs", "hidden-sm")
    status = _progress_column(_SETTLED)

    @property
    def when_empty(self) -> str:  # type: ignore[override]
        if api.may(self.request, "protections:create"):
            return str(_("No server is protected yet. Choose Protect Server to begin."))
        return str(_("No server is protected yet. A member of the project can protect one."))

    class Meta:
        name, verbose_name = "protections", _("Servers")
        row_class, status_columns, multi_select = _ProtectionRow, ("status",), False
        table_actions = (actions.Protect,)
        row_actions = (
            *(actions.Timeline, actions.TakePoint, actions.ChangePolicy),
            *(actions.Suspend, actions.Resume, actions.Delete),
        )


class ProtectionsTab(listing.TableTab):
    slug, name, table_classes = "protections", _("Servers"), (Protections,)

    def fetch(self, client: Client, **paging: Any) -> Iterable[Document]:
        return client.protections.list(**paging)


def _io_limit(policy: Document) -> str | None:
    return f"{display.amount(policy['io_limit'])}/s" if policy["io_limit"] else None


class Policies(listing.Table):
    name_ = name_column("name", _("Name"))
    interval = Column("interval_ms", verbose_name=_("Interval"), filters=[display.duration])
    retention = Column(lambda p: p["retention"].replace(",", ", "), verbose_name=_("Retention"))
    max_size = Column("max_size", verbose_name=_("Size Cap"), filters=[display.amount])
    io_limit = Column(
        _io_limit, verbose_name=_("I/O Allowance"), classes=["hidden-xs", "hidden-sm"]
    )
    owner = Column(
        lambda policy: _("Public") if policy["is_public"] else _("This project"),
        verbose_name=_("Visibility"),
    )
    when_empty = _("A policy says how often points are taken, and which stay. Create the first.")

    class Meta:
        name, verbose_name = "policies", _("Policies")
        multi_select, table_actions = False, (actions.CreatePolicy,)
        row_actions = (actions.EditPolicy, actions.DeletePolicy)


class PoliciesTab(listing.TableTab):
    slug, name, table_classes = "policies", _("Policies"), (Policies,)

    def fetch(self, client: Client, **paging: Any) -> Iterable[Document]:
        return client.policies.list(**paging)


def _kind(restore: Document) -> str:
    name, kind = restore.get("new_name") or "", _("New server")
    if restore.get("disk"):
        kind = _("New volume from %s") % restore["disk"]
    elif restore["in_place"]:
        kinds = {"rewind": _("Rewind"), "cold": _("Restart into the point")}
        kind = _("Undo") if restore["undoes"] else kinds.get(restore["method"], _("In place"))
        name = _("undone later") if restore.get("undone_by") else ""
    elif restore["status"] != "failed" and restore["server_id"]:
        url = reverse("horizon:project:instances:detail", args=[restore["server_id"]])
        kind = display.html('<a href="{}">{}</a>', url, kind)
    return display.remarked(kind, name)


def _start(restore: Document) -> str:
    user = restore.get("user_name")
    return display.remarked(
        display.moment(restore["created_at"], "ago"), user and _("by %s") % user
    )


def _outcome(restore: Document) -> str:
    if restore["status"] != "running":
        return display.status(restore)
    return display.html(
        '{0}<span class="consnap-meter" role="progressbar" aria-valuenow="{1}">'
        '<span style="width: {1}%"></span></span>',
        *(display.phase(restore), restore["progress"]),
    )


class _RestoreRow(listing.LiveRow):
    def fetch(self, client: Client, id: str) -> Document:
        return client.restores.get(id)


class Restores(listing.Table):
    server = Column(
        "name",
        verbose_name=_("Server"),
        link=lambda restore: actions.url("timeline", restore["protection_id"]),
    )
    point = time_column("point_taken_at", _("Restored To"), "exact")
    kind = Column(_kind, verbose_name=_("Kind"), classes=["consnap-name"])
    outcome = Column(_outcome, verbose_name=_("Progress"))
    disks = Column(
        "disks",
        verbose_name=_("Disks"),
        classes=["hidden-xs", "hidden-sm"],
        display_choices=(
            ("unchanged", _("Unchanged")),
            ("restored", _("Restored")),
            ("mixed", _("Mixed")),
        ),
    )
    started = Column(_start, verbose_name=_("Started"), classes=["consnap-name"])
    status = _progress_column(["succeeded", "failed"])
    when_empty = _("Nothing has been restored. Open a server, and pick a point on its timeline.")

    class Meta:
        name, verbose_name = "restores", _("Restores")
        row_class, status_columns, multi_select = _RestoreRow, ("status",), False
        row_actions = (actions.Undo,)


class RestoresTab(listing.TableTab):
    slug, name, table_classes = "restores", _("Restores"), (Restores,)

    def fetch(self, client: Client, **paging: Any) -> Iterable[Document]:
        return client.restores.list(**paging)
