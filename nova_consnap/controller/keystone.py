"""Every call to Keystone. A trust lets a restore act as its tenant once the request is over."""

import contextlib
import time
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from oslo_context.context import RequestContext

from consnap_agent import times
from consnap_agent.service.refusals import Forbidden, NotFound, Refusal
from consnap_agent.times import UNDO_PERIOD


class Keystone:
    def __init__(self, request: Callable[..., Any], service: Any) -> None:
        """`service` is the adapter with the service's own login."""
        self._request, self._service = request, service

    def delegate(self, tenant: RequestContext) -> str:
        """Return the id of a trust with the tenant's own roles, which ends in a day."""
        trust = {
            "trustor_user_id": tenant.user_id,
            "trustee_user_id": self._service.get_user_id(),
            "project_id": tenant.project_id,
            "roles": [{"name": role} for role in tenant.roles],
            "impersonation": True,
            # Keystone takes no other way to write the zone.
            "expires_at": times.format_time(time.time_ns() + UNDO_PERIOD).replace("+00:00", "Z"),
        }
        try:
            reply = self._request("POST", "/OS-TRUST/trusts", tenant=tenant, json={"trust": trust})
        except Forbidden as error:
            raise Forbidden(
                f"this restore goes on in your name, and needs a trust. {error.detail.rstrip('.')}"
                "; log in with a password"
            ) from None
        return str(reply["trust"]["id"])

    def trustor(self, trust_id: str) -> RequestContext:
        identity = {"methods": ["token"], "token": {"id": self._service.get_token()}}
        auth = {"identity": identity, "scope": {"OS-TRUST:trust": {"id": trust_id}}}
        reply = self._request("POST", "/auth/tokens?nocatalog", is_raw=True, json={"auth": auth})
        return RequestContext(
            auth_token=reply.headers["X-Subject-Token"],
            project_id=reply.json()["token"]["project"]["id"],
            overwrite=False,
        )

    def revoke(self, trust_id: str) -> None:
        """Failing that, it expires."""
        with contextlib.suppress(Refusal):
            self._request("DELETE", f"/OS-TRUST/trusts/{trust_id}")

    def has_project(self, project_id: str) -> bool:
        try:
            return bool(self._request("GET", f"/projects/{quote(project_id, safe='')}"))
        except NotFound:
            return False
