"""A copy in Swift. openstacksdk logs in as the `openstack` command would."""

import contextlib
import errno
import hashlib
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any
from urllib.parse import quote

import requests
from keystoneauth1 import exceptions
from openstack import config
from openstack.exceptions import SDKException

from consnap_agent.copies.targets import base
from consnap_agent.copies.targets.address import Address
from consnap_agent.copies.targets.base import Passing, Stored, Target
from consnap_agent.errors import CopyFailed
from consnap_agent.units import SECOND

_FIRST_PAGE, _PAGE = 20, 1000
# 422 is for an object that came with other bytes than its MD5 says.
_PASSING = (408, 422, 429, 498)
_LOGIN = "check the OS_ variables, or clouds.yaml"


class SwiftTarget(Target):
    def __init__(self, address: Address) -> None:
        super().__init__(address)
        with self._explaining():
            region = config.get_cloud_region(cloud=address.login or None)
            self._session = region.get_session()
        self._session.timeout = base.SILENCE_SECONDS
        for scheme in ("http://", "https://"):
            pool = requests.adapters.HTTPAdapter(pool_maxsize=2 * base.PARALLEL)
            self._session.mount(scheme, pool)
        self._service = {
            "service_type": "object-store",
            "interface": region.get_interface("object-store"),
            "region_name": region.get_region_name("object-store") or None,
        }
        self._endpoint = region.get_endpoint("object-store")

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (
            exceptions.ConnectionError,
            exceptions.HttpServerError,
            requests.RequestException,
        ) as error:
            raise Passing(str(error)) from None
        except (exceptions.ClientException, SDKException) as error:
            reason = " ".join(str(error).split())
            raise CopyFailed(f"cannot log in to Swift ({reason:.200}); {_LOGIN}") from None

    def _call(
        self, method: str, name: str = "", expected: tuple[int, ...] = (), **options: Any
    ) -> Any:
        path = f"/{quote(self.address.bucket)}" + (name and f"/{quote(self.address.key(name))}")

        def request() -> requests.Response:
            with self._explaining():
                reply = self._session.request(
                    path,
                    method,
                    endpoint_filter=self._service,
                    endpoint_override=self._endpoint,
                    raise_exc=False,
                    log=False,
                    **options,
                )
            if reply.status_code >= 500 or reply.status_code in _PASSING:
                raise Passing(f"{reply.status_code} {reply.reason}")
            if method == "GET" and len(reply.content) < int(reply.headers.get("Content-Length", 0)):
                raise Passing("a reply broke off")
            return reply

        reply = self._patiently(request)
        if reply.ok or reply.status_code in expected:
            return reply
        if reply.status_code == 404:
            raise CopyFailed(f"there is no container {self.address.bucket!r}; create it first")
        remedy = _LOGIN if reply.status_code in (401, 403) else "check its quota and its endpoint"
        raise CopyFailed(f"Swift refuses {self} ({reply.status_code} {reply.reason:.80}); {remedy}")

    def put(self, name: str, data: bytes, locked_until: int = 0) -> str:
        digest = hashlib.md5(data, usedforsecurity=False).hexdigest()
        headers = {"ETag": digest, "Content-Type": "application/octet-stream"}
        self._call("PUT", name, data=data, headers=headers)
        return ""

    def get(self, name: str, version: str, offset: int = 0, length: int | None = None) -> bytes:
        reply = self._call("GET", name, (404, 416), headers=base.byte_range(offset, length))
        if reply.status_code == 404:
            raise FileNotFoundError(errno.ENOENT, "No such object")
        return bytes(reply.content) if reply.ok else b""

    def _listing(self, **query: object) -> Iterator[dict[str, Any]]:
        query |= {"format": "json", "limit": _FIRST_PAGE}
        while (reply := self._call("GET", params=query)).content and (page := reply.json()):
            yield from page
            if len(page) != query["limit"]:
                return
            query |= {"limit": _PAGE, "marker": page[-1].get("name") or page[-1]["subdir"]}

    def list(self, folder: str) -> Iterator[Stored]:
        for each in self._listing(prefix=(prefix := self.address.key(f"{folder}/"))):
            at = datetime.fromisoformat(each["last_modified"]).replace(tzinfo=UTC).timestamp()
            name = f"{folder}/{each['name'].removeprefix(prefix)}"
            yield Stored(name, "", each["bytes"], int(at * SECOND))

    def folders(self) -> Iterator[str]:
        for each in self._listing(prefix=(prefix := self.address.key("")), delimiter="/"):
            if "subdir" in each:
                yield each["subdir"].removeprefix(prefix).removesuffix("/")

    def delete(self, name: str, version: str) -> bool:
        return bool(self._call("DELETE", name, (403, 404)).status_code != 403)
