"""Builds the OpenAPI schema.

Routes decode raw bytes for speed, so FastAPI cannot infer their bodies. They declare them with
`openapi_args`.
"""

from typing import Any

import msgspec
from fastapi import FastAPI, Response
from fastapi.openapi.utils import get_openapi

from service.http.problems import MEDIA_TYPE, ProblemDocument

# Each operation holds its own component schemas under this key until `build_schema` collects them.
_COMPONENTS_KEY = "x-components"
_REF_TEMPLATE = "#/components/schemas/{name}"
_ERROR_DESCRIPTIONS = {
    "4XX": "The request is wrong or not allowed; `detail` and `field` say how.",
    "503": "Overloaded, or Redis is unavailable. Safe to send again after `Retry-After` seconds.",
}


def openapi_args(
    request: object = None,
    reply: object = None,
    status: int = 200,
    request_example: object = None,
    reply_example: object = None,
    *,
    needs_key: bool = True,
) -> dict[str, Any]:
    """Return keyword arguments for a route decorator that describe the route's bodies in the schema.

    `request` and `reply` are msgspec types, or None where there is no JSON body.
    """
    components: dict[str, Any] = {}
    extra: dict[str, Any] = {_COMPONENTS_KEY: components}
    if request is not None:
        extra["requestBody"] = {
            "required": True,
            "content": _json_content(request, request_example, components),
        }
    if reply is not None:
        extra["responses"] = {str(status): {"content": _json_content(reply, reply_example, components)}}
    if not needs_key:
        extra["security"] = []
    return {"status_code": status, "response_class": Response, "openapi_extra": extra}


def build_schema(app: FastAPI) -> dict[str, Any]:
    """Generate the schema, with problem documents in place of FastAPI's validation errors."""
    schema = get_openapi(title=app.title, version=app.version, description=app.description, routes=app.routes)
    components: dict[str, Any] = {}
    problem = {MEDIA_TYPE: _json_content(ProblemDocument, None, components)["application/json"]}
    for operations in schema["paths"].values():
        for operation in operations.values():
            components |= operation.pop(_COMPONENTS_KEY, {})
            operation["responses"].pop("422", None)
            for status, description in _ERROR_DESCRIPTIONS.items():
                operation["responses"].setdefault(status, {"description": description, "content": problem})
    fastapi_schemas = schema.get("components", {}).get("schemas", {})
    schema["components"] = {
        "schemas": {name: part for name, part in fastapi_schemas.items() if "ValidationError" not in name}
        | components,
        "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}},
    }
    # The empty alternative covers a server that has no keys.
    schema["security"] = [{"key": []}, {}]
    return schema


def _json_content(wire_type: object, example: object, components: dict[str, Any]) -> dict[str, Any]:
    """Return the OpenAPI `content` object for a type, and add the schemas that it uses to `components`."""
    (schema,), parts = msgspec.json.schema_components([wire_type], ref_template=_REF_TEMPLATE)
    components |= parts
    example_field = {} if example is None else {"example": msgspec.to_builtins(example)}
    return {"application/json": {"schema": schema, **example_field}}
