"""Sessions: the pages served under each session id. A session names no user, and expires when it is idle."""

import hashlib
from collections.abc import Awaitable

import msgspec

from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Commands, Script
from mirec.redis.keys import Keys, encoded_name
from mirec.wire.rank import Degradation, Scoring

# Compare-and-set: replaces the session if its SHA-1 is still that of the value that the caller read (of ''
# for none). Returns 1 if so, else 0. Two workers may serve one session at once, and only one of them may
# extend the pages that both read. The source is sent with every call, so keep comments out of it.
_REPLACE_IF_UNCHANGED = Script("""#!lua
local session_key = KEYS[1]
local expected_sha1 = ARGV[1]
local pages = ARGV[2]
local ttl_ms = ARGV[3]
if redis.sha1hex(redis.call('GET', session_key) or '') ~= expected_sha1 then return 0 end
redis.call('SET', session_key, pages, 'PX', ttl_ms)
return 1
""")


class SessionPage(msgspec.Struct, omit_defaults=True):
    """A page served in a session, with enough of its reply to answer a retry. Lists of items go by slot."""

    request_id: str
    model: str | None
    degraded: list[Degradation]
    ids: list[str]
    channels: list[str]
    scores: list[float]
    scoring: Scoring = "full"


_PAGES = VersionedCodec("a session in Redis", list[SessionPage])


def session_key(keys: Keys, feed_name: str, session_id: str) -> str:
    return keys.record("session", f"{encoded_name(feed_name)}/{session_id}")


def decode_session(stored: bytes | None) -> list[SessionPage]:
    return _PAGES.unpack(stored) if stored else []


def replace_session(
    redis: Commands, key: str, *, read: bytes | None, pages: list[SessionPage], ttl: float
) -> Awaitable[int]:
    """Store a session's pages for `ttl` seconds, provided that its stored value is still `read`.

    The result is 1, or 0 if another request has stored a page since `read` was fetched.
    """
    digest = hashlib.sha1(read or b"", usedforsecurity=False).hexdigest()
    ttl_ms = max(1, round(ttl * 1000))
    return _REPLACE_IF_UNCHANGED.send_whole(redis, [key], digest, _PAGES.pack(pages), ttl_ms)
