"""The status that `mirec retrain` reports about a feed, for operators."""

from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call
from mirec.settings import FeedSettings
from mirec.store.feed import FeedStore
from mirec.wire.models import Retraining

_STATUS = VersionedCodec("the status of retraining in Redis", Retraining)
# Long enough for a scheduler that runs `mirec retrain --once` every hour.
_TTL_SECONDS = 2 * 3600


async def write_retraining(store: FeedStore, status: Retraining) -> None:
    await call(store.redis, "SET", store.key("retraining"), _STATUS.pack(status), "EX", _TTL_SECONDS)


async def read_retraining(store: FeedStore, feed: FeedSettings) -> Retraining | None:
    """Return the latest status, or None if the feed is not to be retrained."""
    if feed.retrain is None:
        return None
    stored = await call(store.redis, "GET", store.key("retraining"))
    return _STATUS.unpack(stored) if stored else Retraining("blocked", "no `mirec retrain` is running")
