"""The parts of the OpenAPI document that FastAPI cannot read from a lean route's signature."""

from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel

from blindbeam.fields import Strict
from blindbeam.web.access import OPEN_ROUTES, PROBES
from blindbeam.web.replies import JSON, NPY, PROBLEM

BINARY = {"schema": {"type": "string", "format": "binary"}}

_MEANINGS = {
    401: "The service has a key, and the request does not carry it.",
    403: "The service has no key, and the request names a foreign Host or Origin.",
    404: "No such cell or user.",
    408: "The body did not arrive in time.",
    409: "The stored state does not allow it: a stale estimate, a full cell, or a cell changed meanwhile.",
    413: "The body is over a limit.",
    415: "The body is in no format that the service reads.",
    422: "A field or parameter is wrong or unknown, or the request would take too long.",
    503: "Starting, overloaded, or the store is down. Try again after `Retry-After` seconds.",
}
_OF_NO_CELL = OPEN_ROUTES | {"/cells", "/metrics"}
_SCHEMAS = "#/components/schemas/"


class Problem(Strict):
    """An RFC 9457 problem."""

    type: str
    title: str
    status: int
    detail: str
    """The cause, and what to send instead."""


def array_answer(about: str, headers: Mapping[str, str], *other: str) -> dict[int | str, dict[str, Any]]:
    """Document that a route can also answer with one array, as .npy or in other media types."""
    described = {name: {"description": text, "schema": {"type": "string"}} for name, text in headers.items()}
    content = dict.fromkeys((NPY, *other), BINARY)
    return {200: {"description": about, "content": content, "headers": described}}


def json_body(
    model: type[BaseModel], *examples: Mapping[str, Any], other: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Document a JSON body, and any other media types, as a route's `openapi_extra`."""
    named = {f"example {index}": {"value": example} for index, example in enumerate(examples, 1)}
    schema = model.model_json_schema(ref_template=_SCHEMAS + "{model}")
    content = {JSON: {"schema": schema, "examples": named}, **(other or {})}
    return {"requestBody": {"required": True, "content": content}}


def describe(app: FastAPI, *, needs_key: bool) -> dict[str, Any]:
    """The whole document."""
    document = get_openapi(
        title=app.title, version=app.version, description=app.description, routes=app.routes
    )
    schemas = document["components"]["schemas"]
    schemas["Problem"] = Problem.model_json_schema()
    for unused in ("HTTPValidationError", "ValidationError"):
        schemas.pop(unused, None)
    if needs_key:
        document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    for path, operations in document["paths"].items():
        for operation in operations.values():
            statuses = [422] if path == "/healthz" else [422, 503]
            if path not in _OF_NO_CELL:
                statuses += [404, 409]
            if "requestBody" in operation:
                statuses += [408, 413, 415]
                _name_body(operation["requestBody"]["content"][JSON], schemas)
            if needs_key and path not in OPEN_ROUTES:
                statuses.append(401)
                operation["security"] = [{"key": []}]
            if not needs_key and path not in PROBES:
                statuses.append(403)
            responses = operation["responses"] | {str(status): _problem(status) for status in statuses}
            operation["responses"] = dict(sorted(responses.items()))
            parameters = operation.get("parameters", [])
            parameters.sort(key=lambda parameter: not parameter["required"])
            for parameter in parameters:
                _as_url_parameter(parameter)
                if "requestBody" in operation:  # The docs page would send it, against the body's value.
                    parameter["schema"].pop("default", None)
    return document


def _problem(status: int) -> dict[str, Any]:
    return {
        "description": _MEANINGS[status],
        "content": {PROBLEM: {"schema": {"$ref": f"{_SCHEMAS}Problem"}}},
    }


def _name_body(media: dict[str, Any], schemas: dict[str, Any]) -> None:
    """Move a body's schema and those it refers to among the components."""
    schema = dict(media["schema"])
    for name, definition in schema.pop("$defs", {}).items():
        schemas.setdefault(name, definition)
    schemas[schema["title"]] = schema
    media["schema"] = {"$ref": _SCHEMAS + schema["title"]}


def _as_url_parameter(parameter: dict[str, Any]) -> None:
    """A URL has no null, and its lists are comma-separated."""
    schema = parameter["schema"]
    kinds = [kind for kind in schema.pop("anyOf", ()) if kind != {"type": "null"}]
    if kinds:
        schema.update(kinds[0])
    if schema.get("type") == "array":
        parameter.update(style="form", explode=False)
    if "examples" in schema:
        parameter["example"] = schema.pop("examples")[0]
