"""The OpenAPI schema. Routes parse raw bytes for speed, so they declare their bodies through here."""

from typing import Any

import msgspec
from fastapi import FastAPI, Response
from fastapi.openapi.utils import get_openapi

from service.http.problems import MEDIA_TYPE, ProblemDocument

_COMPONENTS = "x-components"
_REFERENCE = "#/components/schemas/{name}"
_PROBLEMS = {
    "4XX": "The request is wrong or not allowed; `detail` and `field` say how.",
    "503": "Overloaded, or Redis is unavailable. Safe to send again after `Retry-After` seconds.",
}


def documented(
    request: object = None,
    reply: object = None,
    status: int = 200,
    request_example: object = None,
    reply_example: object = None,
    *,
    needs_key: bool = True,
) -> dict[str, Any]:
    """Arguments for a route's decorator."""
    components: dict[str, Any] = {}
    extra: dict[str, Any] = {_COMPONENTS: components}
    if request is not None:
        extra["requestBody"] = {"required": True, "content": _content(request, request_example, components)}
    if reply is not None:
        extra["responses"] = {str(status): {"content": _content(reply, reply_example, components)}}
    if not needs_key:
        extra["security"] = []
    return {"status_code": status, "response_class": Response, "openapi_extra": extra}


def build_schema(app: FastAPI) -> dict[str, Any]:
    schema = get_openapi(title=app.title, version=app.version, description=app.description, routes=app.routes)
    components: dict[str, Any] = {}
    problem = {MEDIA_TYPE: _content(ProblemDocument, None, components)["application/json"]}
    for operations in schema["paths"].values():
        for operation in operations.values():
            components |= operation.pop(_COMPONENTS, {})
            operation["responses"].pop("422", None)
            for status, description in _PROBLEMS.items():
                operation["responses"].setdefault(status, {"description": description, "content": problem})
    stock = schema.get("components", {}).get("schemas", {})
    schema["components"] = {
        "schemas": {name: part for name, part in stock.items() if "ValidationError" not in name} | components,
        "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
    }
    # The empty alternative is a server that has no keys.
    schema["security"] = [{"key": []}, {}]
    return schema


def _content(wire_type: object, example: object, components: dict[str, Any]) -> dict[str, Any]:
    (schema,), parts = msgspec.json.schema_components([wire_type], ref_template=_REFERENCE)
    components |= parts
    shown = {} if example is None else {"example": msgspec.to_builtins(example)}
    return {"application/json": {"schema": schema, **shown}}
