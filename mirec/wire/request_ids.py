"""The request ids that mirec mints. Each carries its time, so that an event can be dated without its page."""

import secrets
import zlib

# An id is 32 hexadecimal digits: epoch milliseconds, random ones, and a checksum of the two.
_TIME_DIGITS = 11
_RANDOM_DIGITS = 14
_BODY_DIGITS = _TIME_DIGITS + _RANDOM_DIGITS
_CHECKSUM_DIGITS = 7
# Epoch milliseconds begin with one of these digits until 2109. Few of a caller's own ids pass that and the
# checksum: one in a billion of random ones.
_FIRST_DIGITS = "123"


def mint_request_id(now: float) -> str:
    body = f"{int(now * 1000):0{_TIME_DIGITS}x}{secrets.token_hex(_RANDOM_DIGITS // 2)}"
    return body + _checksum(body)


def minted_ms(request_id: str) -> int | None:
    """When this id was minted, in epoch milliseconds, or None if it is a caller's own."""
    if len(request_id) != _BODY_DIGITS + _CHECKSUM_DIGITS or request_id[0] not in _FIRST_DIGITS:
        return None
    if request_id[_BODY_DIGITS:] != _checksum(request_id[:_BODY_DIGITS]):
        return None
    try:
        return int(request_id[:_TIME_DIGITS], 16)
    except ValueError:
        return None


def _checksum(body: str) -> str:
    return f"{zlib.crc32(body.encode(errors='replace')):08x}"[:_CHECKSUM_DIGITS]
