"""The API's versions, and choosing one for a request."""

from typing import Any

import microversion_parse
from werkzeug import Request
from werkzeug.exceptions import BadRequest, NotAcceptable

SERVICE_TYPE = "continuous-protection"
HEADER = "OpenStack-API-Version"
# 1.0: the first
VERSIONS = ["1.0"]
# Restores make new volumes, and points tell how they can be restored.
VERSIONS += ["1.1"]
# Restores can be instant, and a point's files can be listed and downloaded.
VERSIONS += ["1.2"]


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
