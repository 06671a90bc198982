"""The API's versions, and choosing one for a request."""

from typing import Any

import microversion_parse
from werkzeug import Request
from werkzeug.exceptions import BadRequest, NotAcceptable

from nova_consnap.api.schemas.common import SINCE_KEY, Schema

SERVICE_TYPE = "continuous-protection"
HEADER = "OpenStack-API-Version"
# 1.0: the first
VERSIONS = ["1.0"]
# Restores make new volumes, and points tell how they can be restored.
VERSIONS += ["1.1"]
# Restores can be instant, and a point's files can be listed and downloaded.
VERSIONS += ["1.2"]
# Policies name a target for copies, and histories tell of their encryption and their copies.
VERSIONS += ["1.3"]
# Restores tell who asked for them, what they made, and whether they are undone.
VERSIONS += ["1.4"]


def negotiate(request: Request) -> str:
    header = {HEADER: request.headers.get(HEADER, "")}
    wanted = microversion_parse.get_version(header, SERVICE_TYPE) or VERSIONS[0]
    if wanted.lower() == "latest":
        return VERSIONS[-1]
    try:
        version = "{}.{}".format(*microversion_parse.parse_version_string(wanted))
    except TypeError:
        raise BadRequest(f"{wanted!r:.40} is not a version; give one like {VERSIONS[-1]}") from None
    if version not in VERSIONS:
        raise NotAcceptable(f"this API has the versions from {VERSIONS[0]} to {VERSIONS[-1]}")
    return version


def is_at_least(request: Request, version: str) -> bool:
    return VERSIONS.index(negotiate(request)) >= VERSIONS.index(version)


def document(request: Request) -> dict[str, Any]:
    return {
        "id": "v1.0",
        "status": "CURRENT",
        "min_version": VERSIONS[0],
        "max_version": VERSIONS[-1],
        "links": [{"rel": "self", "href": f"{request.root_url}v1"}],
    }


def as_of(version: str, value: Any, schema: Schema) -> Any:
    """Return a reply without the fields that later versions have brought."""
    if version == VERSIONS[-1]:
        return value
    if isinstance(value, list):
        return [as_of(version, item, schema.get("items", {})) for item in value]
    if not isinstance(value, dict):
        return value
    known, fields = VERSIONS[: VERSIONS.index(version) + 1], schema.get("properties", {})
    return {
        name: as_of(version, item, fields.get(name, {}))
        for name, item in value.items()
        if fields.get(name, {}).get(SINCE_KEY, version) in known
    }
