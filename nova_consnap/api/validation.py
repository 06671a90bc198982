"""Holding a request to its route's schemas."""

import json
import re
from collections.abc import Mapping
from typing import Any

import jsonschema
from werkzeug import Request
from werkzeug.exceptions import UnsupportedMediaType

from consnap_agent.service.refusals import Invalid, NotFound
from nova_consnap.api.schemas.common import PATH_PARAMETERS, Schema

_TRUTHS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}

# JSON Schema counts 1.0 as an integer, and Python's `$` also matches before a newline.
_Validator = jsonschema.validators.extend(  # type: ignore[no-untyped-call]
    jsonschema.Draft202012Validator,
    type_checker=jsonschema.Draft202012Validator.TYPE_CHECKER.redefine(
        "integer", lambda checker, value: type(value) is int
    ).redefine("string", lambda checker, value: type(value) is str and _is_text(value)),
)


def _is_text(value: str) -> bool:
    return not re.search("[\x00-\x08\x0a-\x1f\x7f\ud800-\udfff]", value)


def _problem(value: object, schema: Schema, name: str) -> str:
    error = jsonschema.exceptions.best_match(_Validator(schema).iter_errors(value))
    if not error:
        return ""
    where, message = ".".join(map(str, error.absolute_path)) or name, error.message
    if isinstance(error.instance, str) and not _is_text(error.instance):
        message = "it has a control character"
    elif error.validator in ("pattern", "oneOf", "minProperties") and isinstance(
        error.schema, dict
    ):
        message = f"expected {error.schema.get('title', message)}"
    elif error.validator == "maxLength":
        message = f"it is longer than {error.validator_value} characters"
    return f"{where}: {message[:300]}"


def _typed(text: str, schema: Schema) -> object:
    if schema["type"] == "integer" and re.fullmatch("-?[0-9]{1,30}", text.strip()):
        return int(text)
    return _TRUTHS.get(text.strip().lower(), text) if schema["type"] == "boolean" else text


def path(arguments: Mapping[str, str]) -> dict[str, Any]:
    typed = {name: _typed(text, PATH_PARAMETERS[name]) for name, text in arguments.items()}
    for name, value in typed.items():
        if _problem(value, PATH_PARAMETERS[name], name):
            raise NotFound(f"there is no {name.removesuffix('_id')} {value!r:.80}")
    return typed


def query(request: Request, schemas: Mapping[str, Schema]) -> dict[str, Any]:
    values = {}
    for name, texts in request.args.lists():
        if name not in schemas:
            known = ", ".join(schemas) or "none"
            raise Invalid(f"there is no query parameter {name!r:.80}; this route takes {known}")
        if len(texts) > 1:
            raise Invalid(f"{name}: it is given more than once")
        values[name] = _typed(texts[0], schemas[name])
        if problem := _problem(values[name], schemas[name], name):
            raise Invalid(problem)
    return values


def _without_doubles(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(value := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return value


def body(request: Request, data: bytes, schema: Schema | None) -> dict[str, Any]:
    if schema is None:
        return {}
    if request.mimetype != "application/json":
        raise UnsupportedMediaType("the body must be JSON, sent as application/json")
    try:
        value: dict[str, Any] = json.loads(data, object_pairs_hook=_without_doubles)
        problem = _problem(value, schema, "the body")
    except (ValueError, RecursionError) as error:
        raise Invalid(f"the body is not valid JSON: {str(error)[:200]}") from None
    if problem:
        raise Invalid(problem)
    return value
