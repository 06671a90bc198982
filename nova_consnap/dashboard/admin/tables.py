"""The operator's tables."""

from collections.abc import Iterable
from typing import Any

from django.utils.translation import gettext_lazy as _

from nova_consnap.dashboard import api, display, listing
from nova_consnap.dashboard.admin import projects
from nova_consnap.dashboard.listing import Column, name_column, time_column
from nova_consnap.osc.client import Client, Document

_PANEL = "horizon:admin:consnap"
_QUEUE_SHOWN = 100
_HOSTS_SHOWN = 4


def _short(id: str) -> str:
    return display.html('<code title="{}">{}</code>', id, id[:8])


def _agent_state(agent: Document) -> str:
    lacking = [name for name, has in agent["abilities"].items() if not has]
    remark = _("lacks %s; run consnap doctor there") % ", ".join(lacking) if lacking else ""
    return display.state(agent["state"], remark)


class Agents(listing.Table):
    key = "host"
    host = Column("host", verbose_name=_("Host"))
    state = Column(_agent_state, verbose_name=_("State"))
    seen = time_column("seen_at", _("Last Report"), "ago")
    protections = Column("protections", verbose_name=_("Protections"))
    engine = Column(
        lambda agent: agent["abilities"]["engine"],
        verbose_name=_("Engine"),
        display_choices=(
            ("auto", _("The best for each server")),
            ("cow", _("Patched QEMU only")),
            ("stock", _("Stock only")),
        ),
    )
    version = Column("version", verbose_name=_("Version"))
    pool = Column("pool_id", verbose_name=_("Pool"), filters=[_short])
    when_empty = _("No agent has reported. Start consnap-agent on each compute node.")

    class Meta:
        name, verbose_name = "agents", _("Agents")


class AgentsTab(listing.TableTab):
    slug, name, table_classes = "agents", _("Agents"), (Agents,)

    def fetch(self, client: Client, **paging: Any) -> Iterable[Document]:
        return client.services.list(**paging)


def _hosts(hosts: list[str]) -> str:
    shown, others = ", ".join(hosts[:_HOSTS_SHOWN]), len(hosts) - _HOSTS_SHOWN
    return str(
        _("%(hosts)s and %(n)d more") % {"hosts": shown, "n": others} if others > 0 else shown
    )


class Pools(listing.Table):
    key = "pool_id"
    pool = Column("pool_id", verbose_name=_("Pool"), filters=[_short])
    hosts = Column("hosts", verbose_name=_("Hosts"), filters=[_hosts])
    used = Column(
        lambda pool: display.share(pool["capacity"] - pool["free"], pool["capacity"], warn=True),
        verbose_name=_("File System in Use"),
    )
    free = Column("free", verbose_name=_("Free"), filters=[display.amount])
    protections = Column("protections", verbose_name=_("Protections"))
    seen = time_column("seen_at", _("Measured"), "ago")
    when_empty = Agents.when_empty

    class Meta:
        name, verbose_name = "pools", _("Store Use")


class PoolsTab(listing.TableTab):
    slug, name, table_classes, is_paged = "pools", _("Store Use"), (Pools,), False

    def fetch(self, client: Client, **paging: Any) -> Iterable[Document]:
        """Fullest first, each as the agent that reported last sees it."""
        members: dict[str, list[Document]] = {}
        for agent in client.services.list():
            members.setdefault(agent["pool_id"], []).append(agent)
        pools: list[Document] = [
            max(agents, key=lambda agent: agent["seen_at"])
            | {"hosts": [agent["host"] for agent in agents]}
            | {"protections": sum(agent["protections"] for agent in agents)}
            for agents in members.values()
        ]
        return sorted(pools, key=lambda pool: pool["free"] / max(pool["capacity"], 1))


class Behind(listing.Table):
    server = Column("name", verbose_name=_("Server"), link="horizon:project:consnap:timeline")
    project = name_column("project", _("Project"))
    host = Column("host", verbose_name=_("Host"))
    engine = Column(
        "engine",
        verbose_name=_("QEMU"),
        display_choices=(("cow", _("Patched")), ("stock", _("Stock"))),
    )
    health = Column(display.health, verbose_name=_("Health"))
    newest = time_column("newest_at", _("Newest Point"), "ago")
    pace = Column(display.pace, verbose_name=_("Points"))
    when_empty = _("No protection is limited, behind, blocked or unheard of.")

    class Meta:
        name, verbose_name = "behind", _("Behind")


class BehindTab(listing.TableTab):
    slug, name, table_classes = "behind", _("Behind"), (Behind,)

    def fetch(self, client: Client, **paging: Any) -> Iterable[Document]:
        found = client.protections.list(all_projects=True, unhealthy=True, **paging)
        return projects.named(self.request, found)


def _reclamation_state(work: Document) -> str:
    remark = _("the last attempt failed: %s") % work["error"] if work["error"] else ""
    return display.state(
        work["state"], remark or ("" if work["reclaimed_at"] else str(_("for deletion")))
    )


class Reclamations(listing.Table):
    key = "store"
    server = name_column("name", _("Server"))
    project = name_column("project", _("Project"))
    state = Column(_reclamation_state, verbose_name=_("State"))
    host = Column("host", verbose_name=_("Host"))
    pool = Column("pool_id", verbose_name=_("Pool"), filters=[_short])
    size = Column(display.size, verbose_name=_("Size"))
    last = time_column("reclaimed_at", _("Last Reclaimed"), "ago")
    when_empty = _("No store is due. Each comes here some minutes after it has changed.")

    class Meta:
        name, verbose_name = "reclamations", _("Reclamation")


class ReclamationsTab(listing.TableTab):
    slug, name, table_classes = "reclamations", _("Reclamation Queue"), (Reclamations,)
    is_paged = False

    def fetch(self, client: Client, **paging: Any) -> Iterable[Document]:
        return projects.named(self.request, client.reclamations.list(limit=_QUEUE_SHOWN))


class SetQuotas(listing.DialogLink):
    name, verbose_name, url, icon = "set", _("Set Quotas"), f"{_PANEL}:set_quotas", "plus"
    policy_rules = api.rules("quotas:update")


class EditQuotas(listing.DialogLink):
    name, verbose_name, url = "edit", _("Edit Quotas"), f"{_PANEL}:edit_quotas"
    policy_rules = api.rules("quotas:update")


class ResetQuotas(listing.DialogLink):
    name, verbose_name, url = "reset", _("Use the Defaults"), f"{_PANEL}:reset_quotas"
    policy_rules = api.rules("quotas:delete")


def _count(quota: Document) -> str:
    values = {"used": quota["usage"]["protections"], "whole": quota["protections"]}
    return str(
        (_("%(used)s of %(whole)s") if values["whole"] >= 0 else _("%(used)s, no limit")) % values
    )


def _caps(quota: Document) -> str:
    if quota["bytes"] < 0:
        return str(_("%(used)s, no limit") % {"used": display.amount(quota["usage"]["bytes"])})
    return display.share(quota["usage"]["bytes"], quota["bytes"], warn=True)


class Quotas(listing.Table):
    key = "project_id"
    project = name_column("project", _("Project"))
    protections = Column(_count, verbose_name=_("Protections"))
    caps = Column(_caps, verbose_name=_("Storage"))
    stored = Column(lambda q: display.amount(q["usage"]["stored_bytes"]), verbose_name=_("Stored"))
    interval = Column(
        "min_interval_ms", verbose_name=_("Shortest Interval"), filters=[display.duration]
    )
    when_empty = _("No project has protections yet. Choose Set Quotas to change one's limits.")

    class Meta:
        name, verbose_name = "quotas", _("Quotas")
        multi_select, table_actions, row_actions = False, (SetQuotas,), (EditQuotas, ResetQuotas)


class QuotasTab(listing.TableTab):
    slug, name, table_classes = "quotas", _("Quotas"), (Quotas,)

    def fetch(self, client: Client, **paging: Any) -> Iterable[Document]:
        return projects.named(self.request, client.quotas.list(**paging))
