"""A request that has passed its checks, as a handler sees it."""

import copy
import dataclasses
from collections.abc import Callable, Container
from typing import Any
from urllib.parse import urlencode

from oslo_context.context import RequestContext
from werkzeug import Request

from consnap_agent.service import rpc
from consnap_agent.service.refusals import Forbidden, Invalid
from nova_consnap.api import microversions, rules
from nova_consnap.api.schemas.common import DEFAULT_LIMIT


def forbidden(rule: str) -> Forbidden:
    return Forbidden(f"the cloud's policy does not allow you {rule}")


@dataclasses.dataclass(frozen=True)
class Call:
    request: Request
    context: RequestContext
    query: dict[str, Any]
    body: dict[str, Any]
    allows: Callable[[str], bool]
    controller: rpc.Client

    def ask(self, method: str, *, with_token: bool = False, **arguments: Any) -> Any:
        """The caller's token crosses the broker only where the controller must act as them."""
        context = copy.copy(self.context)
        context.is_admin = self.allows(rules.ALL_PROJECTS)
        context.auth_token = context.auth_token if with_token else None
        context.service_token = None
        return self.controller.call(context, method, arguments)

    def is_at_least(self, version: str, given: Container[str] = (), *new: str) -> bool:
        """Refuse the fields that are `new` in that version, if an earlier one is asked for."""
        if microversions.is_at_least(self.request, version):
            return True
        for name in new:
            if name in given:
                raise Invalid(f"{name}: it is new in version {version} of the API; ask for that")
        return False

    def all_projects(self) -> bool:
        if (wanted := bool(self.query.get("all_projects"))) and not self.allows(rules.ALL_PROJECTS):
            raise forbidden(rules.ALL_PROJECTS)
        return wanted

    def filters(self, *names: str) -> dict[str, Any]:
        return {name: self.query[name] for name in names if name in self.query}

    def page(
        self, plural: str, *, key: str = "id", start: object = "", **arguments: Any
    ) -> dict[str, Any]:
        """Ask for one more than the limit, to know whether there is a next page."""
        limit, marker = self.query.get("limit", DEFAULT_LIMIT), self.query.get("marker", start)
        items = self.ask(f"{plural}.index", marker=marker, limit=limit + 1, **arguments)
        links = []
        if items[limit:]:
            query = urlencode(self.request.args.to_dict() | {"marker": items[limit - 1][key]})
            links.append({"rel": "next", "href": f"{self.request.base_url}?{query}"})
        return {plural: items[:limit], "links": links}
