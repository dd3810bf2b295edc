"""Builds the replies for static files: compressed if the client accepts that, and 304 if it has them."""

import asyncio
import gzip
import hashlib
import mimetypes
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

from fastapi import Request, Response
from starlette.staticfiles import NotModifiedResponse, StaticFiles

# zlib's default. Higher levels take longer and save almost nothing.
_GZIP_LEVEL = 6
_ZERO_QUALITY = re.compile(r"q=0(\.0*)?")


@dataclass(frozen=True)
class Content:
    """A body that is held in memory, with its ETag."""

    body: bytes
    etag: str

    @classmethod
    def of(cls, body: bytes) -> Self:
        return cls(body, f'"{hashlib.sha256(body).hexdigest()[:32]}"')


async def file_response(request: Request, path: Path, headers: Mapping[str, str]) -> Response:
    """Reply with a file that does not change while the worker runs. Only threads read and compress it."""
    headers = {**headers, "Vary": "Accept-Encoding"}
    if _accepts_gzip(request):
        try:
            content = await _compress_once(path)
        except OSError:
            _compress_once.cache_clear()
            raise
        media_type = mimetypes.guess_type(path)[0]
        return content_response(request, content, media_type, {**headers, "Content-Encoding": "gzip"})
    response = StaticFiles().file_response(path, await asyncio.to_thread(path.stat), request.scope)
    response.headers.update(headers)
    return response


def content_response(
    request: Request, content: Content, media_type: str | None, headers: Mapping[str, str]
) -> Response:
    response = Response(content.body, headers={**headers, "ETag": content.etag}, media_type=media_type)
    if StaticFiles().is_not_modified(response.headers, request.headers):
        return NotModifiedResponse(response.headers)
    return response


def _accepts_gzip(request: Request) -> bool:
    """Whether Accept-Encoding names gzip, or else `*`, with a quality above zero."""
    accepted = {}
    for entry in ",".join(request.headers.getlist("accept-encoding")).lower().split(","):
        coding, _, quality = entry.partition(";")
        accepted[coding.strip()] = not _ZERO_QUALITY.fullmatch(quality.strip())
    return accepted.get("gzip", accepted.get("*", False))


@cache
def _compress_once(path: Path) -> asyncio.Future[Content]:
    """The compressed file, shared by all requests. zlib releases the GIL, so pages go on meanwhile."""
    # With no time in the gzip header, every worker arrives at the same ETag.
    return asyncio.get_running_loop().run_in_executor(
        None, lambda: Content.of(gzip.compress(path.read_bytes(), _GZIP_LEVEL, mtime=0))
    )
