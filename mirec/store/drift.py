"""The samples that rankers take to detect drift, and the findings. Records are kept apart for each model."""

from collections.abc import Sequence

from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script, call
from mirec.store.feed import FeedStore
from mirec.store.rankers import RankerStatus
from mirec.wire.drift import ClickComparison, Drift, FeatureDrift

# Features are judged on this many of the feed's latest samples, whichever workers took them.
FEATURE_SAMPLES = 64
# Clicks are compared only for pages of this partition, so that one consumer has all of their events.
PREDICTED_PARTITION = 0
# Every record is forgotten this long after it was last written.
_TTL_SECONDS = 3600


# A sample has one byte for each of the model's fields.
_SAMPLE = VersionedCodec("a sample of features in Redis", bytes)
_FEATURES = VersionedCodec("the drift of features in Redis", list[FeatureDrift])
_CLICKS = VersionedCodec("the comparison of clicks in Redis", ClickComparison)

# Appends values to a list, and drops its oldest beyond a length. Returns nothing.
_APPEND = Script("""#!lua
local list_key = KEYS[1]
local max_length = ARGV[1]
local ttl_seconds = ARGV[2]
local first_value = 3  -- The rest of ARGV are the values.

redis.call('RPUSH', list_key, unpack(ARGV, first_value))
redis.call('LTRIM', list_key, -max_length, -1)
redis.call('EXPIRE', list_key, ttl_seconds)
""")


async def add_feature_samples(store: FeedStore, model: str, samples: Sequence[bytes]) -> list[bytes]:
    """Add a worker's samples, and return the latest of all workers."""
    key = store.key(f"drift/samples/{model}")
    await _APPEND(store.redis, [key], FEATURE_SAMPLES, _TTL_SECONDS, *map(_SAMPLE.pack, samples))
    return list(map(_SAMPLE.unpack, await call(store.redis, "LRANGE", key, 0, -1)))


async def read_feature_drift(store: FeedStore, model: str) -> list[FeatureDrift]:
    stored = await call(store.redis, "GET", _features_key(store, model))
    return _FEATURES.unpack(stored) if stored else []


async def write_feature_drift(store: FeedStore, model: str, found: list[FeatureDrift]) -> None:
    await call(store.redis, "SET", _features_key(store, model), _FEATURES.pack(found), "EX", _TTL_SECONDS)


async def read_click_comparison(store: FeedStore, model: str) -> ClickComparison | None:
    stored = await call(store.redis, "GET", _clicks_key(store, model))
    return _CLICKS.unpack(stored) if stored else None


async def write_click_comparison(store: FeedStore, model: str, comparison: ClickComparison) -> None:
    await call(store.redis, "SET", _clicks_key(store, model), _CLICKS.pack(comparison), "EX", _TTL_SECONDS)


async def read_drift(store: FeedStore, workers: Sequence[RankerStatus]) -> Drift:
    """The findings for the model that most of the workers use."""
    models = [worker.model for worker in workers if worker.model]
    if not models:
        return Drift()
    model = max(dict.fromkeys(models), key=models.count)
    return Drift(await read_feature_drift(store, model), await read_click_comparison(store, model))


def _features_key(store: FeedStore, model: str) -> str:
    return store.key(f"drift/features/{model}")


def _clicks_key(store: FeedStore, model: str) -> str:
    return store.key(f"drift/clicks/{model}")
