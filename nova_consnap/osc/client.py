"""The Python client. It returns the API's documents as they are."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar
from urllib.parse import quote

import requests
from keystoneauth1 import adapter, exceptions, session

SERVICE_TYPE = "continuous-protection"
# The oldest that will do, for a cloud that lacks the newest
API_VERSION = "1.0"
_VERSIONS = [API_VERSION, "1.1", "1.2", "1.3", "1.4"]
# An older cloud is not asked for these, and its replies lack them.
_NEWER_QUERIES = ("restorable",)

Document = dict[str, Any]
_T = TypeVar("_T")

_EPOCH = "1970-01-01T00:00:00+00:00"
_PAGE = 1000
_POLL_SECONDS = 0.3
_PATIENT_SECONDS = 120
_OPENING_SECONDS = 600


class ApiError(Exception):
    def __init__(
        self, status: int, code: str, detail: str, request_id: str | None, cause: str | None = None
    ) -> None:
        super().__init__(f"{detail} (HTTP {status})")
        self.status, self.code, self.detail, self.request_id = status, code, detail, request_id
        self.cause = cause


def _path(*parts: object) -> str:
    return "/v1" + "".join(f"/{quote(str(part), safe='')}" for part in parts)


class Collection:
    """One kind of resource. What the API does not offer for a kind raises ApiError."""

    def __init__(self, client: "Client", singular: str, *path: str, key: str = "id") -> None:
        self._client, self._singular, self._path, self._key = client, singular, path, key

    def list(self, *, limit: int | None = None, **query: Any) -> Iterator[Document]:
        """Follows the pages, up to `limit` items in all."""
        while limit != 0:
            page = self._client.request(
                "GET", *self._path, **query, limit=min(limit or _PAGE, _PAGE)
            )
            yield from (items := page[self._path[-1]])
            if not page["links"]:
                return
            query["marker"] = items[-1][self._key]
            limit = limit and limit - len(items)

    def _one(
        self, method: str, *rest: object, values: Document | None = None, **query: Any
    ) -> Document:
        body = None if values is None else {self._singular: values}
        reply = self._client.request(method, *self._path, *rest, body=body, **query)
        found: Document = reply[self._singular]
        return found

    def get(self, id: object, **query: Any) -> Document:
        return self._one("GET", id, **query)

    def create(self, **values: Any) -> Document:
        return self._one("POST", values=values)

    def update(self, id: object, **values: Any) -> Document:
        return self._one("PATCH", id, values=values)

    def delete(self, id: object) -> None:
        self._client.request("DELETE", *self._path, id)

    def watch(self, id: object, is_over: Callable[[Document], bool]) -> Iterator[Document]:
        """Yield it again and again until `is_over`, through a short outage of the service."""
        heard_at = time.monotonic()
        while True:
            try:
                found, heard_at = self.get(id), time.monotonic()
            except ApiError as error:
                if error.status < 429 or time.monotonic() > heard_at + _PATIENT_SECONDS:
                    raise
            else:
                yield found
                if is_over(found):
                    return
            time.sleep(_POLL_SECONDS)


class Files:
    """Of one point. Each request gives None while the point is being opened."""

    def __init__(self, client: "Client", protection_id: str, point_id: int) -> None:
        self._client = client
        self._path = "protections", protection_id, "points", point_id, "files"

    def page(self, path: str, **query: Any) -> Document | None:
        found: Document | None = self._client.request("GET", *self._path, path=path, **query)
        return found

    def download(self, path: str, tar: bool = False) -> requests.Response | None:
        """The caller reads the reply, and closes it."""
        query = {"path": path, "tar": tar}
        reply = self._client.send("GET", [*self._path, "content"], query, stream=True)
        if reply.status_code != 202:
            return reply
        reply.close()
        return None


def once_open(ask: Callable[[], _T | None], tell: Callable[[], None] = lambda: None) -> _T:
    """Repeat a request of `Files` until it is answered. `tell` is called if that takes a while."""
    give_up_at = time.monotonic() + _OPENING_SECONDS
    if (found := ask()) is None:
        tell()
    while found is None:
        if time.monotonic() > give_up_at:
            raise ApiError(503, "", "the point does not open; try again later", None)
        time.sleep(_POLL_SECONDS)
        found = ask()
    return found


class Client:
    def __init__(self, session: session.Session, **options: Any) -> None:
        """`options` are keystoneauth's, such as `region_name` and `endpoint_override`."""
        self._adapter = adapter.Adapter(
            session, service_type=SERVICE_TYPE, default_microversion=_VERSIONS[-1], **options
        )
        self.policies = Collection(self, "policy", "policies")
        self.targets = Collection(self, "target", "targets", key="name")
        self.protections = Collection(self, "protection", "protections")
        self.restores = Collection(self, "restore", "restores")
        self.quotas = Collection(self, "quota", "quotas", key="project_id")
        self.reclamations = Collection(self, "reclamation", "reclamations")
        self.services = Collection(self, "service", "services", key="host")

    def request(self, method: str, *path: object, body: object = None, **query: Any) -> Any:
        reply = self.send(method, path, query, body)
        return reply.json() if reply.content else None

    def send(
        self,
        method: str,
        path: Sequence[object],
        query: Document,
        body: object = None,
        stream: bool = False,
    ) -> requests.Response:
        given = {name: value for name, value in query.items() if value is not None}
        if self._adapter.default_microversion == API_VERSION:
            given = {name: value for name, value in given.items() if name not in _NEWER_QUERIES}
        try:
            reply = self._adapter.request(
                _path(*path),
                method,
                json=body,
                params=given,
                raise_exc=False,
                # Logging a reply would read all of it.
                **({"stream": True, "log": False} if stream else {}),
                # A request that gets 429 has had no effect.
                retriable_status_codes=[429],
                status_code_retries=4,
            )
        except exceptions.ConnectionError as error:
            raise ApiError(503, "", f"ConSnap's API does not answer: {error}", None) from None
        if reply.status_code == 406 and self._adapter.default_microversion != API_VERSION:
            older = _VERSIONS.index(str(self._adapter.default_microversion)) - 1
            self._adapter.default_microversion = _VERSIONS[older]
            return self.send(method, path, query, body, stream)
        if reply.ok:
            return reply
        try:
            first = reply.json()["errors"][0]
            raise ApiError(
                reply.status_code,
                first["code"],
                first["detail"],
                first["request_id"],
                first.get("cause"),
            )
        except (LookupError, TypeError, ValueError):
            raise ApiError(reply.status_code, "", reply.reason, None) from None

    def points(self, protection_id: str) -> Collection:
        return Collection(self, "point", "protections", protection_id, "points")

    def files(self, protection_id: str, point_id: int) -> Files:
        return Files(self, protection_id, point_id)

    def timeline(self, protection_id: str, **query: Any) -> Document:
        found: Document = self.request("GET", "protections", protection_id, "timeline", **query)
        return dict(found["timeline"])

    def last_point_before(self, protection_id: str, until: str) -> int | None:
        span = self.timeline(protection_id, since=_EPOCH, until=until, buckets=1)
        found: int | None = span["buckets"][0]["last_point_id"]
        return found

    def preview(self, interval: str, retention: str) -> Document:
        body = {"preview": {"interval": interval, "retention": retention}}
        return dict(self.request("POST", "retention-preview", body=body)["preview"])

    def undo(self, restore_id: str) -> Document:
        return dict(self.request("POST", "restores", restore_id, "undo")["restore"])
