"""The OpenAPI description, made from the routes. Run as a module, it prints itself."""

import functools
import json
import re
from http import HTTPStatus
from typing import Any

from nova_consnap.api import microversions
from nova_consnap.api.routes import ROUTES
from nova_consnap.api.routing import Route
from nova_consnap.api.schemas import common

_FAILURES = (400, 401, 403, 404, 406, 409, 413, 415, 429, 503)


def _content(schema: common.Schema) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}


def _operation(route: Route) -> dict[str, Any]:
    parameters = [
        {"name": name, "in": "path", "required": True, "schema": common.PATH_PARAMETERS[name]}
        for name in re.findall(r"{(\w+)}", route.path)
    ]
    parameters += [{"name": name, "in": "query", "schema": s} for name, s in route.query.items()]
    success = {"description": HTTPStatus(route.status).phrase}
    operation = {
        "operationId": route.name.replace(":", "_"),
        "tags": [route.resource],
        "summary": route.summary,
        "parameters": [*parameters, {"$ref": "#/components/parameters/version"}],
        "responses": {str(route.status): success | (_content(route.reply) if route.reply else {})}
        | dict(route.responses)
        | {str(status): {"$ref": "#/components/responses/failure"} for status in _FAILURES},
    }
    return operation | (
        {"requestBody": {"required": True} | _content(route.body)} if route.body else {}
    )


def _with_references(value: Any, schemas: dict[str, Any]) -> Any:
    """Move the named schemas into `schemas`."""
    if isinstance(value, list):
        return [_with_references(item, schemas) for item in value]
    if not isinstance(value, dict):
        return value
    copy = {key: _with_references(item, schemas) for key, item in value.items()}
    if name := copy.pop(common.NAME_KEY, None):
        schemas[name] = copy
        return {"$ref": f"#/components/schemas/{name}"}
    return copy


@functools.cache
def description() -> dict[str, Any]:
    paths: dict[str, dict[str, Any]] = {}
    schemas: dict[str, Any] = {}
    for route in ROUTES:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route)
    versions = [f"{microversions.SERVICE_TYPE} {v}" for v in (*microversions.VERSIONS, "latest")]
    version = {"name": microversions.HEADER, "in": "header", "schema": {"enum": versions}}
    return {
        "openapi": "3.1.0",
        "info": {"title": "ConSnap", "version": microversions.VERSIONS[-1]},
        "security": [{"keystone": []}],
        "paths": _with_references(paths, schemas),
        "components": {
            "schemas": schemas,
            "securitySchemes": {
                "keystone": {"type": "apiKey", "in": "header", "name": "X-Auth-Token"}
            },
            "parameters": {"version": version},
            "responses": {"failure": {"description": "A failure"} | _content(common.ERRORS)},
        },
    }


if __name__ == "__main__":
    print(json.dumps(description(), indent=1))
