"""Reads request bodies and writes JSON replies.

A body is treated as JSON whatever its content type, because `curl -d` sends the wrong one.
"""

from collections.abc import Mapping

import msgspec
from fastapi import Request, Response

from mirec.wire.decoding import as_utf8
from service.http.problems import Problem

_encode = msgspec.json.Encoder().encode


async def read_body(request: Request) -> bytes:
    """Return the body as UTF-8. Raise a `Problem` if it is compressed or over the size limit."""
    limit = request.app.state.max_body_bytes
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise Problem(415, "compressed bodies are not accepted; send plain JSON")
    if int(request.headers.get("content-length", 0)) > limit:
        raise _too_large(limit)
    chunks = []
    size = 0
    async for chunk in request.stream():
        size += len(chunk)
        if size > limit:
            raise _too_large(limit)
        chunks.append(chunk)
    return as_utf8(b"".join(chunks))


def json_reply(reply: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(_encode(reply), status, headers, "application/json")


def _too_large(limit: int) -> Problem:
    return Problem(413, f"the body is larger than limits.body_bytes ({limit})", "body")
