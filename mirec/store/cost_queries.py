"""A queue of cost queries. A ranker asks what other bounds would cost, and the feed's leader answers.

The leader makes the estimate because it holds the sample of recent requests.
"""

import asyncio
import secrets
import time

from msgspec import Struct

from mirec.errors import MirecError
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script, call
from mirec.store.bounds import Overrides
from mirec.store.feed import FeedStore
from mirec.store.status import SILENT_AFTER_SECONDS, read_published
from mirec.wire.costs import CostEstimate

# How long a ranker waits for a result. The queue and each result expire after the same time.
_TIMEOUT_SECONDS = 15
_MAX_QUEUED = 16
_POLL_SECONDS = 0.1
# The stored name of the queue of queries. A result is stored under `answer/<query id>`.
_QUEUE_KEY_NAME = "questions"


class NoEstimateError(MirecError):
    """No estimate could be made, for example as no controller runs or it is too busy. A retry may work."""


class CostQuery(Struct):
    """A request for an estimate. `overrides` is the complete set of proposed live bounds."""

    id: str
    overrides: Overrides


class CostResult(Struct):
    """The leader's reply to a query: an estimate, or the error that prevented one."""

    estimate: CostEstimate | None = None
    error: str | None = None


_QUERY = VersionedCodec("a question of cost in Redis", CostQuery)
_RESULT = VersionedCodec("an estimate of cost in Redis", CostResult)

# Appends a query to the queue. Returns 1, or 0 if the queue is full.
_ENQUEUE = Script("""#!lua
local queue_key = KEYS[1]
local query = ARGV[1]
local max_queued = ARGV[2]
local ttl_seconds = ARGV[3]

if redis.call('LLEN', queue_key) >= tonumber(max_queued) then return 0 end
redis.call('RPUSH', queue_key, query)
redis.call('EXPIRE', queue_key, ttl_seconds)
return 1
""")


async def request_cost_estimate(store: FeedStore, overrides: Overrides) -> CostEstimate:
    """Ask the leader what the feed would gain or lose under `overrides`, and wait for the result.

    `overrides` is the complete set, as `changed_overrides` returns it. Raises NoEstimateError if there is no
    estimate in time.
    """
    published = await read_published(store)
    if published is None or time.time() - published.window.updated_at > 2 * SILENT_AFTER_SECONDS:
        raise NoEstimateError("no controller is running, and it is the controller that estimates costs")
    query_id = secrets.token_hex(8)
    queue_key = store.key(_QUEUE_KEY_NAME)
    query = _QUERY.pack(CostQuery(query_id, overrides))
    if not await _ENQUEUE(store.redis, [queue_key], query, _MAX_QUEUED, _TIMEOUT_SECONDS):
        raise NoEstimateError("the controller has too many estimates to make")
    deadline = time.monotonic() + _TIMEOUT_SECONDS
    while time.monotonic() < deadline:
        await asyncio.sleep(_POLL_SECONDS)
        if stored := await call(store.redis, "GETDEL", store.key(f"answer/{query_id}")):
            result = _RESULT.unpack(stored)
            if result.estimate is None:
                raise NoEstimateError(f"the controller could not estimate the cost: {result.error}")
            return result.estimate
    await call(store.redis, "LREM", queue_key, 1, query)
    raise NoEstimateError(f"the controller gave no estimate within {_TIMEOUT_SECONDS} s")


async def take_cost_query(store: FeedStore) -> CostQuery | None:
    """Remove and return the oldest query, or None if the queue is empty."""
    stored = await call(store.redis, "LPOP", store.key(_QUEUE_KEY_NAME))
    return _QUERY.unpack(stored) if stored else None


async def write_cost_result(store: FeedStore, query: CostQuery, result: CostResult) -> None:
    key = store.key(f"answer/{query.id}")
    await call(store.redis, "SET", key, _RESULT.pack(result), "EX", _TIMEOUT_SECONDS)
