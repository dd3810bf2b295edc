"""A ranker asks what other bounds would cost, and the leader, who holds the sample of requests, answers."""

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

ANSWER_SECONDS = 15
_MAX_WAITING = 16
_POLL_SECONDS = 0.1


class NoEstimateError(MirecError):
    """No controller runs, or it is too busy. Asking again later may work."""


class CostQuery(Struct):
    """`overrides` are all the live bounds as they would be."""

    id: str
    overrides: Overrides


class CostResult(Struct):
    estimate: CostEstimate | None = None
    error: str | None = None


_QUESTION = VersionedCodec("a question of cost in Redis", CostQuery)
_ANSWER = VersionedCodec("an estimate of cost in Redis", CostResult)

_ASK = Script("""#!lua
if redis.call('LLEN', KEYS[1]) >= tonumber(ARGV[2]) then return 0 end
redis.call('RPUSH', KEYS[1], ARGV[1])
redis.call('EXPIRE', KEYS[1], ARGV[3])
return 1
""")


async def request_cost_estimate(store: FeedStore, overrides: Overrides) -> CostEstimate:
    """What the feed would gain or lose under `overrides`, as `changed_overrides` gives them."""
    published = await read_published(store)
    if published is None or time.time() - published.window.updated_at > 2 * SILENT_AFTER_SECONDS:
        raise NoEstimateError("no controller is running, and it is the controller that estimates costs")
    question_id, waiting = secrets.token_hex(8), store.key("questions")
    question = _QUESTION.pack(CostQuery(question_id, overrides))
    if not await _ASK(store.redis, [waiting], question, _MAX_WAITING, ANSWER_SECONDS):
        raise NoEstimateError("the controller has too many estimates to make")
    deadline = time.monotonic() + ANSWER_SECONDS
    while time.monotonic() < deadline:
        await asyncio.sleep(_POLL_SECONDS)
        if stored := await call(store.redis, "GETDEL", store.key(f"answer/{question_id}")):
            answer = _ANSWER.unpack(stored)
            if answer.estimate is None:
                raise NoEstimateError(f"the controller could not estimate the cost: {answer.error}")
            return answer.estimate
    await call(store.redis, "LREM", waiting, 1, question)
    raise NoEstimateError(f"the controller gave no estimate within {ANSWER_SECONDS} s")


async def take_cost_query(store: FeedStore) -> CostQuery | None:
    stored = await call(store.redis, "LPOP", store.key("questions"))
    return _QUESTION.unpack(stored) if stored else None


async def write_cost_result(store: FeedStore, question: CostQuery, answer: CostResult) -> None:
    key = store.key(f"answer/{question.id}")
    await call(store.redis, "SET", key, _ANSWER.pack(answer), "EX", ANSWER_SECONDS)
