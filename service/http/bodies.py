"""Reads request bodies and writes JSON replies.

A body is treated as JSON whatever its content type, because `curl -d` sends the wrong one.
"""

import msgspec
from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from mirec.wire.decoding import as_utf8
from service.http.problems import Problem

_encode = msgspec.json.Encoder().encode


async def read_body(request: Request) -> bytes:
    """Return the body as UTF-8. Raise a `Problem` if it is compressed or over the size limit."""
    limit: int = request.app.state["max_body_bytes"]
    headers = raw_headers(request)
    if headers.get(b"content-encoding", b"identity").lower() != b"identity":
        raise Problem(415, "compressed bodies are not accepted; send plain JSON")
    if int(headers.get(b"content-length", 0)) > limit:
        raise _too_large(limit)
    chunks = []
    size = 0
    while True:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        chunks.append(message["body"])
        size += len(chunks[-1])
        if size > limit:
            raise _too_large(limit)
        if not message["more_body"]:
            return as_utf8(b"".join(chunks))


def raw_headers(request: Request) -> dict[bytes, bytes]:
    """The first value of each header, by its name in lower case. It costs far less than `request.headers`."""
    return dict(reversed(request.scope["headers"]))


class JsonReply(Response):
    """A reply with a wire type as its body. It skips the work of Starlette's constructor."""

    background = None

    def __init__(self, reply: object, status: int = 200) -> None:
        self.status_code = status
        self.body = _encode(reply)
        self.raw_headers = [
            (b"content-length", b"%d" % len(self.body)),
            (b"content-type", b"application/json"),
        ]


def _too_large(limit: int) -> Problem:
    return Problem(413, f"the body is larger than limits.body_bytes ({limit})", "body")
