"""Unpacks gzip and deflate bodies in small pieces, and never further than a limit."""

import zlib
from collections.abc import Iterator

from service.http.problems import Problem

GZIP_START = b"\x1f\x8b"

_ENCODINGS = (b"gzip", b"x-gzip", b"deflate")
# How much input is unpacked at a time. It can grow a thousandfold.
_PIECE_BYTES = 4096
# zlib's `wbits` for data with a gzip or zlib header, and for bare deflate data.
_ANY_HEADER = 32 + zlib.MAX_WBITS
_NO_HEADER = -zlib.MAX_WBITS


def unpacked(body: bytes, content_encoding: bytes, max_bytes: int) -> Iterator[bytes]:
    """Yield the first `max_bytes` of the unpacked body. Raise a `Problem` if it cannot be unpacked."""
    encodings = [each.strip() for each in content_encoding.lower().split(b",")]
    encodings = [each for each in encodings if each not in (b"", b"identity")]
    if not encodings:
        yield body
        return
    if len(encodings) > 1 or encodings[0] not in _ENCODINGS:
        detail = "send plain JSON, or compress it once with gzip or deflate"
        raise Problem(415, detail, headers={"Accept-Encoding": "gzip, deflate"})
    # A zlib header is a multiple of 31 and names method 8. Some senders leave it out.
    header = int.from_bytes(body[:2])
    has_header = encodings != [b"deflate"] or (header % 31 == 0 and header >> 8 & 15 == 8)
    try:
        yield from _inflated(body, _ANY_HEADER if has_header else _NO_HEADER, max_bytes)
    except zlib.error:
        name = encodings[0].decode()
        raise Problem(400, f"the body is not whole {name} data, as Content-Encoding says", "body") from None


def _inflated(body: bytes, wbits: int, max_bytes: int) -> Iterator[bytes]:
    stream = zlib.decompressobj(wbits)
    for start in range(0, len(body), _PIECE_BYTES):
        piece = body[start : start + _PIECE_BYTES]
        while piece:
            # A gzip file may be several streams, one after another.
            if stream.eof:
                stream = zlib.decompressobj(wbits)
            output = stream.decompress(piece, max_bytes)
            yield output
            if not (max_bytes := max_bytes - len(output)):
                return
            piece = stream.unused_data
    if not stream.eof:
        raise zlib.error("truncated")
