"""Each user's recent views on a feed, for `max_views`. They name neither the user nor the items."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from mirec.allocation.view_limits import VIEW, Views
from mirec.errors import NewerFormatError
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Commands, mget
from mirec.redis.keys import Keys, encoded_name
from mirec.store.compare_and_set import Replacement, replace_unchanged
from mirec.store.feed import FeedStore

# A record that changes while slots are being taken out of it is read again, up to this many times in all.
_RELEASE_ATTEMPTS = 3

_VIEWS = VersionedCodec("a user's views in Redis", bytes)


def views_key(keys: Keys, feed_name: str, viewer: bytes) -> str:
    """viewer: the user's `hashed_id`. The key has the hash tag of their features, so one MGET reads both."""
    return keys.record_by_hash(f"views/{encoded_name(feed_name)}", viewer)


def decode_views(stored: bytes | None) -> Views:
    """May raise NewerFormatError."""
    return np.frombuffer(_VIEWS.unpack(stored) if stored else b"", VIEW)


def encode_views(views: Views) -> bytes:
    return _VIEWS.pack(views.tobytes())


async def replace_views(redis: Commands, key: str, *, read: bytes, value: bytes, keep_seconds: float) -> bool:
    """Store a record, provided that its value is still `read`. Return whether it was."""
    # Views are stamped up to a second ahead.
    ttl_ms = math.ceil(1000 * (keep_seconds + 1))
    return not await replace_unchanged(redis, {key: Replacement(read, value, ttl_ms)})


async def release_slots(store: FeedStore, unseen: Mapping[bytes, NDArray[np.uint64]]) -> None:
    """Take slots that were never seen out of their users' records. unseen: `slot_hashes`, by viewer."""
    pending = {views_key(store.keys, store.name, viewer): slots for viewer, slots in unseen.items()}
    for _ in range(_RELEASE_ATTEMPTS):
        if not pending:
            return
        replacements = {}
        for key, stored in zip(pending, await mget(store.redis, list(pending)), strict=True):
            try:
                views = decode_views(stored)
            except NewerFormatError:
                continue
            kept = views[~np.isin(views["slot"], pending[key])]
            if stored and len(kept) < len(views):
                replacements[key] = Replacement(stored, encode_views(kept))
        pending = {key: pending[key] for key in await replace_unchanged(store.redis, replacements)}
