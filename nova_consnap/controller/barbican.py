"""Every call to Barbican. All go as a tenant, for the service may not read their secrets."""

import base64
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from oslo_context.context import RequestContext

from consnap_agent.service.refusals import Forbidden, NotFound

_BINARY = "application/octet-stream"


def _path(secret_id: str) -> str:
    return f"/secrets/{quote(secret_id, safe='')}"


def _id_of(secret: dict[str, str]) -> str:
    return secret["secret_ref"].rpartition("/")[2]


class Barbican:
    def __init__(self, request: Callable[..., Any]) -> None:
        self._request = request

    def named(self, tenant: RequestContext, name: str) -> list[str]:
        found = self._request("GET", "/secrets", tenant=tenant, params={"name": name})
        return list(map(_id_of, found["secrets"]))

    def _payload(self, tenant: RequestContext, secret_id: str) -> bytes:
        path, headers = f"{_path(secret_id)}/payload", {"Accept": _BINARY}
        return bytes(self._request("GET", path, tenant, is_raw=True, headers=headers).content)

    def is_readable(self, tenant: RequestContext, secret_id: str) -> bool:
        try:
            return bool(self._payload(tenant, secret_id))
        except (Forbidden, NotFound):
            return False

    def copy(self, tenant: RequestContext, secret_id: str, name: str) -> str:
        secret = {
            "name": name,
            "payload": base64.b64encode(self._payload(tenant, secret_id)).decode(),
            "payload_content_type": _BINARY,
            "payload_content_encoding": "base64",
        }
        return _id_of(self._request("POST", "/secrets", tenant=tenant, json=secret))

    def delete(self, tenant: RequestContext, secret_id: str) -> None:
        self._request("DELETE", _path(secret_id), tenant=tenant)
