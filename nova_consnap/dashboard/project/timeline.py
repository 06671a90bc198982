"""A protection's page, and what its timeline asks for."""

import time
import zoneinfo
from typing import Any

from django.http import HttpRequest
from django.template.loader import render_to_string
from django.utils.translation import gettext_lazy as _
from horizon import views
from openstack_dashboard.api import cinder

from consnap_agent import times
from consnap_agent.errors import InvalidValue
from consnap_agent.units import MILLISECOND
from nova_consnap.dashboard import api, display
from nova_consnap.dashboard.json_view import JsonView
from nova_consnap.dashboard.project import actions, tables
from nova_consnap.osc.client import Client, Document

# Up to so many points in a span are sent one by one.
_SINGLE_POINTS = 900
_RESTORES = 100
_ACTIONS = {"in_place": "restore", "new_server": "restore-new", "new_volume": "restore-disk"}


def context(request: HttpRequest, protection: Document) -> Document:
    """For consnap/_timeline.html."""
    return {
        "protection": protection,
        "may_restore": api.may(request, "restores:create"),
        "has_volumes": cinder.is_volume_service_enabled(request),
        "may_browse": api.may(request, "files:index"),
        "may_pin": api.may(request, "points:update"),
    }


class Page(views.HorizonTemplateView):  # type: ignore[misc]
    template_name, page_title = "consnap/timeline.html", "{{ protection.name }}"

    def get_context_data(self, **kwargs: Any) -> Document:
        with api.reporting(self.request, then=actions.url("index")):
            protection = api.client(self.request).protections.get(kwargs["protection_id"])
        table = tables.Protections(self.request)
        offered = [each for each in table.get_row_actions(protection) if each.name != "timeline"]
        own = context(self.request, protection) | {"offered": offered}
        return {**super().get_context_data(**kwargs), **own}


class _OfProtection(JsonView):
    @property
    def id(self) -> str:
        return str(self.kwargs["protection_id"])


class State(_OfProtection):
    def _latest(self, restore: Document) -> Document:
        return restore | {
            "instant": display.moment(restore["point_taken_at"], "exact"),
            "finished": display.moment(restore["finished_at"]),
            "phase": display.phase(restore),
            "reason": api.sentence(restore["reason"]),
            "is_recent": actions.is_recent(restore),
            "can_undo": actions.can_undo(restore) and api.may(self.request, "restores:undo"),
        }

    def answer(self, client: Client, query: Document) -> Document:
        protection = client.protections.get(self.id)
        restores = list(client.restores.list(protection_id=self.id, limit=_RESTORES))
        summary = {
            "protection": protection,
            "health": display.health(protection),
            "reach": display.reach(protection),
            "newest": display.moment(protection["newest_at"], "ago"),
            "oldest": display.moment(protection["oldest_at"]),
            "pace": display.pace(protection),
            "engine": display.engine(protection),
            "size": display.size(protection),
            "copy": display.copy(protection),
            "restore": self._latest(restores[0]) if restores else None,
        }
        state = {"protection": protection, "restores": restores, "now": time.time() * 1000}
        if "tiers" in query:
            policy = client.policies.get(protection["policy_id"])
            state["tiers"] = client.preview(policy["interval"], policy["retention"])["tiers"]
        return state | {"summary": render_to_string("consnap/_summary.html", summary)}


class Span(_OfProtection):
    def answer(self, client: Client, query: Document) -> Document:
        zoom = {name: query.get(name) for name in ("since", "until", "buckets")}
        span = client.timeline(self.id, **zoom)
        if 0 < sum(bucket["points"] for bucket in span["buckets"]) <= _SINGLE_POINTS:
            # Some may have come since they were counted.
            within = {"since": span["since"], "until": span["until"], "limit": _SINGLE_POINTS + 100}
            span["points"] = list(client.points(self.id).list(**within))
        return span


class Ways(_OfProtection):
    """For each of a point's buttons that cannot work now, the reason."""

    def answer(self, client: Client, query: Document) -> Document:
        ways = client.points(self.id).get(self.kwargs["point_id"]).get("restorable", {})
        return {
            "refused": {
                action: api.sentence(ways[name]["reason"])
                for name, action in _ACTIONS.items()
                if name in ways and ways[name]["possible"] is False
            }
        }


def _zone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (LookupError, OSError, ValueError):
        raise InvalidValue(
            _("the time zone %r is unknown; choose one in Settings") % name
        ) from None


class Pick(_OfProtection):
    """A point: by `id`, the one `after` an id or `before` a time, or the last `at` a time."""

    def _last_before(self, client: Client, instant: int) -> Document | None:
        """Pages show times to the millisecond, so that is all that counts of `instant`."""
        until = times.format_time(max(instant - instant % MILLISECOND, MILLISECOND))
        last = client.last_point_before(self.id, until)
        return None if last is None else client.points(self.id).get(last, restorable=False)

    def _first_after(self, client: Client, point_id: object) -> Document | None:
        return next(client.points(self.id).list(marker=point_id, limit=1), None)

    def answer(self, client: Client, query: Document) -> Document:
        if "id" in query:
            if not query["id"].isdecimal():
                raise InvalidValue(_("a point's id is a number"))
            return {"point": client.points(self.id).get(query["id"], restorable=False)}
        if "after" in query:
            return {"point": self._first_after(client, query["after"])}
        now, zone = time.time_ns(), _zone(query.get("zone", "UTC"))
        if "before" in query:
            return {
                "point": self._last_before(client, times.parse_time(query["before"], now, zone))
            }

        instant = times.parse_past(query.get("at", ""), now, zone)
        if point := self._last_before(client, instant + MILLISECOND):
            return {"point": point}
        if not (first := self._first_after(client, 0)):
            raise InvalidValue(_("there are no points yet"))
        shown = times.localize(first["taken_at"], zone)
        raise InvalidValue(_("that is before the oldest point, which is from %s") % shown)
