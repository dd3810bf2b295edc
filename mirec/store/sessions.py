"""The pages that a session has been given. They name no user, and expire when the session idles."""

import hashlib
from collections.abc import Awaitable
from urllib.parse import quote

import msgspec

from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Commands, Script
from mirec.redis.keys import Keys
from mirec.wire.rank import Degradation

# Two requests of one session can meet on two workers. Only one may build on the pages that both read.
_REPLACE_IF_UNCHANGED = Script("""#!lua
if redis.sha1hex(redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
return 1
""")


class SessionPage(msgspec.Struct):
    request_id: str
    model: str | None
    degraded: list[Degradation]
    ids: list[str]
    channels: list[str]
    scores: list[float]


_PAGES = VersionedCodec("a session in Redis", list[SessionPage])


def session_key(keys: Keys, feed_name: str, session_id: str) -> str:
    return keys.record("session", f"{quote(feed_name, safe='')}/{session_id}")


def decode_session(stored: bytes | None) -> list[SessionPage]:
    return _PAGES.unpack(stored) if stored else []


def replace_session(
    redis: Commands, key: str, *, read: bytes | None, pages: list[SessionPage], ttl: float
) -> Awaitable[int]:
    """Gives 0 if another request has stored a page since `read` was fetched."""
    digest = hashlib.sha1(read or b"", usedforsecurity=False).hexdigest()
    ttl_ms = max(1, round(ttl * 1000))
    return _REPLACE_IF_UNCHANGED.send_whole(redis, [key], digest, _PAGES.pack(pages), ttl_ms)
