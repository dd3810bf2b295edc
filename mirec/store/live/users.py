"""Each user's record on a feed: their evidence under the latest models. Its key does not name the user."""

from collections.abc import Collection, Mapping
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta, Struct

from mirec.live import UserEvidence
from mirec.live.users import BUCKETS
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import mget
from mirec.redis.keys import HASHED_ID_BYTES, Keys, encoded_name, hashed_id
from mirec.settings import Settings
from mirec.store.compare_and_set import Replacement, replace_unchanged
from mirec.store.erasures import erased_at_key
from mirec.store.feed import FeedStore
from mirec.store.live import KEPT_HALF_LIVES, MAX_SECONDS
from mirec.store.live.evidence import evidence_bytes, evidence_in

# A record holds this many models: the one in use, and the one before it for a rollback.
KEPT_MODELS = 2

_UnixSeconds = Annotated[float, Meta(ge=0, lt=MAX_SECONDS)]


class LiveUser(Struct, array_like=True, frozen=True, gc=False):
    """Whom a page was served to: a user, or a session that names none. `hashed` is the `hashed_id`."""

    hashed: Annotated[bytes, Meta(min_length=HASHED_ID_BYTES, max_length=HASHED_ID_BYTES)]
    is_session: bool = False

    @classmethod
    def from_ids(cls, feed_name: str, user_id: str | None, session_id: str | None) -> "LiveUser | None":
        """The record has the hash tag of the user's features or of the session, so one MGET reads both."""
        if user_id is not None:
            return cls(hashed_id(user_id))
        return None if session_id is None else cls(hashed_id(f"{encoded_name(feed_name)}/{session_id}"), True)

    def key(self, keys: Keys, feed_name: str) -> str:
        kind = "live-session" if self.is_session else "live"
        return keys.record_by_hash(f"{kind}/{encoded_name(feed_name)}", self.hashed)


class _ModelEvidence(Struct, array_like=True, gc=False):
    """A `UserEvidence`, with its array as float32."""

    model: str
    evidence: bytes
    time: _UnixSeconds
    views_since: _UnixSeconds
    views: bytes


# The latest model comes first.
_RECORD = VersionedCodec("a user's live learning in Redis", list[_ModelEvidence])


class LiveUserRecord(NamedTuple):
    """A user's record, and the time of their erasure, as they were read. Each is empty if there is none."""

    record: bytes
    erased_at: bytes

    def was_erased_since(self, time_ms: int) -> bool:
        return bool(self.erased_at) and int(self.erased_at) >= time_ms


def decode_evidence(record: bytes, model: str, channel_rows: int, actions: int) -> UserEvidence | None:
    """The evidence under one model, or None if it is absent or damaged. May raise NewerFormatError."""
    for each in _models_in(record):
        if each.model == model and len(each.views) == BUCKETS:
            evidence = evidence_in(each.evidence, 1 + channel_rows, actions)
            if evidence is not None:
                return UserEvidence(evidence, each.time, each.views_since, bytearray(each.views))
    return None


def with_evidence(record: bytes, model: str, user: UserEvidence) -> bytes:
    """The record with new evidence under one model, which becomes its latest."""
    evidence = evidence_bytes(user.evidence)
    latest = _ModelEvidence(model, evidence, user.time, user.views_since, bytes(user.views))
    others = [each for each in _models_in(record) if each.model != model]
    return _RECORD.pack([latest, *others][:KEPT_MODELS])


def _models_in(record: bytes) -> list[_ModelEvidence]:
    try:
        return _RECORD.unpack(record) if record else []
    except (msgspec.DecodeError, UnicodeError):
        return []


async def read_users(store: FeedStore, users: Collection[LiveUser]) -> dict[LiveUser, LiveUserRecord]:
    keys = [
        key
        for user in users
        for key in (user.key(store.keys, store.name), erased_at_key(store.keys, user.hashed))
    ]
    values = [value or b"" for value in await mget(store.redis, keys)] if keys else []
    return dict(zip(users, map(LiveUserRecord, values[::2], values[1::2]), strict=True))


async def replace_users(
    store: FeedStore,
    settings: Settings,
    read: Mapping[LiveUser, LiveUserRecord],
    records: Mapping[LiveUser, bytes],
) -> set[LiveUser]:
    """Store new records. Return the users who were left, since they changed or were erased after `read`."""
    feed = settings.feeds[store.name]
    user_ttl = min(KEPT_HALF_LIVES * feed.live_half_life, settings.serving.history_ttl)
    users = {user.key(store.keys, store.name): user for user in records}
    replacements = {
        key: Replacement(
            b"".join(read[user]),
            records[user],
            max(1, round(1000 * (feed.session_ttl if user.is_session else user_ttl))),
            erased_at_key(store.keys, user.hashed),
        )
        for key, user in users.items()
    }
    return {users[key] for key in await replace_unchanged(store.redis, replacements)}
