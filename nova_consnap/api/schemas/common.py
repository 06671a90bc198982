"""The pieces that schemas share."""

from typing import Any

from consnap_agent.errors import Cause

Schema = dict[str, Any]

NAME_KEY = "x-name"
SINCE_KEY = "x-since"
DEFAULT_LIMIT = 100
MAX_LIMIT = 1000


def described(schema: Schema, text: str) -> Schema:
    return schema | {"description": text}


def since(version: str, schema: Schema, text: str) -> Schema:
    """For a field that replies in earlier versions of the API are without"""
    return described(schema, f"{text}. Since {version}") | {SINCE_KEY: version}


def nullable(schema: Schema) -> Schema:
    enum = {"enum": [*schema["enum"], None]} if "enum" in schema else {}
    return schema | {"type": [schema["type"], "null"]} | enum


def choice(*words: str) -> Schema:
    return {"type": "string", "enum": list(words)}


def array(items: Schema, **limits: int) -> Schema:
    return {"type": "array", "items": items, **limits}


def record(**properties: Schema) -> Schema:
    """An object that has every one of its properties, and no other."""
    return fields(properties, *properties)


def fields(properties: dict[str, Schema], *required: str) -> Schema:
    schema = {"type": "object", "properties": properties, "additionalProperties": False}
    return schema | ({"required": list(required)} if required else {})


def with_optional(schema: Schema, properties: dict[str, Schema]) -> Schema:
    return schema | {"properties": schema["properties"] | properties}


def named(name: str, schema: Schema) -> Schema:
    """The OpenAPI description gives it once, and refers to it."""
    return schema | {NAME_KEY: name}


def changes(properties: dict[str, Schema]) -> Schema:
    return fields(properties) | {"minProperties": 1, "title": f"any of {', '.join(properties)}"}


BOOLEAN: Schema = {"type": "boolean"}
NUMBER: Schema = {"type": "number"}
TEXT: Schema = {"type": "string"}
COUNT: Schema = {"type": "integer", "minimum": 0, "maximum": 2**53}
BYTES = described(COUNT, "In bytes")
TYPED: Schema = {"type": "string", "maxLength": 200}
NAME: Schema = {"type": "string", "maxLength": 255, "pattern": r"\S", "title": "a name"}
UUID: Schema = {
    "type": "string",
    "pattern": "^[0-9a-f]{8}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{12}$",
    "title": "a UUID, in small letters",
}
MOMENT: Schema = {"type": "string", "format": "date-time"}
TYPED_TIME = described(
    TYPED | {"examples": ["2026-05-01T14:30:00Z", "5 minutes ago"]},
    "ISO 8601, `now`, a duration and `ago`, or a log's time. Without a zone it is in UTC.",
)

PATH_PARAMETERS: dict[str, Schema] = {
    "policy_id": UUID,
    "protection_id": UUID,
    "restore_id": UUID,
    "point_id": COUNT,
    "project_id": {"type": "string", "pattern": "^[0-9A-Za-z_-]{1,64}$"},
    "host": {"type": "string", "maxLength": 255},
}
LIMIT: Schema = {"type": "integer", "minimum": 1, "maximum": MAX_LIMIT, "default": DEFAULT_LIMIT}
ALL_PROJECTS = {"all_projects": described(BOOLEAN, "For an operator: every project's")}


def paging(marker: Schema) -> dict[str, Schema]:
    return {
        "limit": LIMIT,
        "marker": described(marker, "Go on after this one, which need not exist any more"),
    }


def page(plural: str, item: Schema) -> Schema:
    return record(**{plural: array(item)}, links=array(record(rel=choice("next"), href=TEXT)))


_CAUSES = ", ".join(f"`{cause}`" for cause in Cause)
CAUSE = named("Cause", described(TEXT, f"For programs. Later releases may add to these: {_CAUSES}"))
_ERROR = {"status": COUNT, "title": TEXT, "code": TEXT, "detail": TEXT, "request_id": TEXT}
ERRORS = record(errors=array(fields(_ERROR | {"cause": CAUSE}, *_ERROR)))
