"""Reads request bodies and writes JSON replies.

A body is treated as JSON whatever its content type, because `curl -d` sends the wrong one.
"""

from collections.abc import Awaitable, Callable

import msgspec
from fastapi import Request, Response
from starlette.requests import ClientDisconnect

from mirec.wire.decoding import as_utf8
from service.http.decompression import GZIP_START, unpacked
from service.http.problems import Problem
from service.http.time_slices import in_slices, pause_if_large

# The key, in a request's scope, of the server's function that counts bytes against the worker's memory for
# requests. It raises a `Problem` if there is no room.
RESERVE_BYTES = "mirec.reserve_bytes"

_encode = msgspec.json.Encoder().encode


async def read_body(request: Request, max_bytes: int | None = None) -> bytes:
    """Return the body, unpacked, as UTF-8. Raise a `Problem` if it is over the size limit or `max_bytes`."""
    limit: int = request.app.state["max_body_bytes"]
    limit = min(limit, max_bytes or limit)
    headers = raw_headers(request)
    if int(headers.get(b"content-length", 0)) > limit:
        raise _too_large(request, limit)
    chunks = []
    size = 0
    while True:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        chunks.append(message["body"])
        size += len(chunks[-1])
        if size > limit:
            raise _too_large(request, limit)
        if not message["more_body"]:
            break
    body = b"".join(chunks)
    # `sendBeacon` cannot set a header, and no JSON starts as gzip does.
    if b"content-encoding" in headers or body.startswith(GZIP_START):
        pieces = unpacked(body, headers.get(b"content-encoding", b"gzip"), limit + 1)
        body = b"".join((await in_slices(_reserved(request, piece) for piece in pieces))[0])
        if len(body) > limit:
            raise _too_large(request, limit)
        await pause_if_large(body)
    return as_utf8(body)


def _reserved(request: Request, piece: bytes) -> bytes:
    request.scope[RESERVE_BYTES](len(piece))
    return piece


def raw_headers(request: Request) -> dict[bytes, bytes]:
    """The first value of each header, by its name in lower case. It costs far less than `request.headers`."""
    return dict(reversed(request.scope["headers"]))


class JsonReply(Response):
    """A reply with a wire type as its body. It skips the work of Starlette's constructor."""

    # Awaited once the reply has been sent.
    background: Callable[[], Awaitable[None]] | None = None  # type: ignore[assignment]

    def __init__(self, reply: object, status: int = 200) -> None:
        self.status_code = status
        self.body = _encode(reply)
        self.raw_headers = [
            (b"content-length", b"%d" % len(self.body)),
            (b"content-type", b"application/json"),
        ]


def _too_large(request: Request, limit: int) -> Problem:
    name = "limits.body_bytes" if limit == request.app.state["max_body_bytes"] else "this key may send"
    return Problem(413, f"the body is larger than {name} ({limit})", "body")
