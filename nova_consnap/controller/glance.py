"""Every call to Glance."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from oslo_context.context import RequestContext

from consnap_agent.service.refusals import NotFound

# Glance may write all of an image to its backend before it answers.
_UPLOAD_SECONDS = 3600


class Glance:
    def __init__(self, request: Callable[..., Any]) -> None:
        self._request = request

    def upload(self, tenant: RequestContext, id: str, name: str, qcow2: Iterator[bytes]) -> None:
        """Make a private image that no list shows."""
        image = {"id": id, "name": name, "visibility": "private", "os_hidden": True}
        formats = {"disk_format": "qcow2", "container_format": "bare"}
        self._request("POST", "/images", tenant=tenant, json=image | formats)
        options = {"headers": {"Content-Type": "application/octet-stream"}, "data": qcow2}
        self._request(
            "PUT", f"/images/{id}/file", tenant=tenant, timeout=_UPLOAD_SECONDS, **options
        )

    def delete(self, id: str) -> None:
        with contextlib.suppress(NotFound):
            self._request("DELETE", f"/images/{id}")
