"""Every failure as OpenStack's error document."""

import json
from http import HTTPStatus

from oslo_log import log
from werkzeug import Response
from werkzeug.exceptions import HTTPException

from consnap_agent.errors import Cause, InvalidValue
from consnap_agent.service import refusals

LOG = log.getLogger(__name__)

_REFUSALS = {
    refusals.Invalid: (400, "bad_request"),
    refusals.OverQuota: (403, "over_quota"),
    refusals.Forbidden: (403, "forbidden"),
    refusals.NotFound: (404, "not_found"),
    refusals.Conflict: (409, "conflict"),
    refusals.Unavailable: (503, "service_unavailable"),
}
_CODES = {413: "too_large", 429: "too_many_requests"}


def reply(error: Exception, request_id: str) -> Response:
    headers: list[tuple[str, str]] = []
    if isinstance(error, InvalidValue):
        error = refusals.Invalid(str(error), cause=error.cause)
    if isinstance(error, refusals.Refusal):
        status, code = next(found for kind, found in _REFUSALS.items() if isinstance(error, kind))
        detail = error.detail
    elif isinstance(error, HTTPException) and error.code:
        status, detail = error.code, error.description or ""
        code = _CODES.get(status, HTTPStatus(status).name.lower())
        headers = [header for header in error.get_headers() if header[0] != "Content-Type"]
    else:
        LOG.error("Request %s failed", request_id, exc_info=error)
        status, code = 500, "internal_error"
        detail = "the service has failed; give its operator the request's id"

    described = {
        "status": status,
        "title": HTTPStatus(status).phrase,
        "code": f"consnap.{code}",
        "detail": detail,
        "request_id": request_id,
    }
    if isinstance(error, refusals.Refusal) and error.cause != Cause.OTHER:
        described["cause"] = error.cause.value
    return Response(json.dumps({"errors": [described]}), status, headers, "application/json")
