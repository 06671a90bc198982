import contextlib
import itertools
import threading
from typing import Any
from urllib.parse import quote, urlencode

from werkzeug import Response
from werkzeug.exceptions import TooManyRequests

from consnap_agent.errors import InvalidValue
from consnap_agent.files import paths
from consnap_agent.service.transfer import channel
from nova_consnap.api import rules
from nova_consnap.api.call import Call
from nova_consnap.api.routing import Resource
from nova_consnap.api.schemas import files as schemas
from nova_consnap.api.schemas.common import DEFAULT_LIMIT

resource = Resource("files")

_FILES = "GET /v1/protections/{protection_id}/points/{point_id}/files"
# Each holds a thread, and half of those always stay for other requests.
MAX_DOWNLOADS = 8
_downloads = threading.BoundedSemaphore(MAX_DOWNLOADS)


def _path(call: Call) -> bytes:
    try:
        return paths.parse(call.query.get("path", "/"))
    except InvalidValue as error:
        raise InvalidValue(f"path: {error}") from None


def _where(protection_id: str, point_id: int, path: bytes) -> dict[str, Any]:
    return {"protection_id": protection_id, "point_id": point_id, "path": paths.shown(path)}


def _opening() -> Response:
    response = Response(status=202, headers={"Retry-After": "1"})
    del response.headers["Content-Type"]
    return response


@resource.route(
    _FILES,
    rules.MEMBER,
    query=schemas.INDEX,
    reply=schemas.PAGE,
    since="1.2",
    responses=schemas.RESPONSES,
)
def index(call: Call, protection_id: str, point_id: int) -> dict[str, Any] | Response:
    """List a folder of a point's disks. Since 1.2."""
    limit, marker = call.query.get("limit", DEFAULT_LIMIT), call.query.get("marker", "")
    where = _where(protection_id, point_id, _path(call))
    if not (found := call.ask("files.index", **where, marker=marker, limit=limit + 1)):
        return _opening()
    files, links = found["files"][:limit], []
    if found["files"][limit:]:
        query = urlencode(call.request.args.to_dict() | {"marker": files[-1]["name"]})
        links.append({"rel": "next", "href": f"{call.request.base_url}?{query}"})
    return {"file": found["entry"], "warnings": found["warnings"], "files": files, "links": links}


@resource.route(
    f"{_FILES}/content",
    rules.MEMBER,
    query=schemas.DOWNLOAD,
    since="1.2",
    responses=schemas.CONTENTS | schemas.RESPONSES,
)
def download(call: Call, protection_id: str, point_id: int) -> Response:
    """Download a file of a point's disks, or a folder as a tar archive. Since 1.2."""
    path, as_tar = _path(call), call.query.get("tar", False)
    where = _where(protection_id, point_id, path)
    if not _downloads.acquire(blocking=False):
        raise TooManyRequests(f"{MAX_DOWNLOADS} downloads are under way; try again", retry_after=5)
    with contextlib.ExitStack() as stack:
        stack.callback(_downloads.release)
        if not (found := call.ask("files.lend", **where, as_tar=as_tar)):
            return _opening()
        pieces = stack.enter_context(contextlib.closing(channel.fetch(found["ticket"])))
        # After the first piece, a failure can only break the connection off.
        body = itertools.chain([next(pieces, b"")], pieces)
        is_tar = as_tar or found["entry"]["type"] == "folder"
        response = Response(body, mimetype=f"application/{'x-tar' if is_tar else 'octet-stream'}")
        name = quote(paths.shown(paths.saved_name(path)) + ".tar" * is_tar, safe="")
        response.headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{name}"
        response.headers["X-Content-Type-Options"] = "nosniff"
        response.headers["Cache-Control"] = "no-store"
        if not is_tar:
            response.content_length = found["entry"]["size"]
        response.call_on_close(stack.pop_all().close)
    return response
