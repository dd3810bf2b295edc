import asyncio

import pytest
from redis import exceptions

from service.store.circuit_breaker import CircuitBreaker, RedisUnavailableError

pytestmark = [
    pytest.mark.anyio,
    pytest.mark.parametrize(
        ("error", "is_reply"),
        [
            (exceptions.OutOfMemoryError(), True),
            (exceptions.NoPermissionError(), True),
            (exceptions.BusyLoadingError(), True),
            (exceptions.ResponseError("MISCONF"), True),
            (exceptions.ConnectionError(), False),
            (exceptions.TimeoutError(), False),
        ],
    ),
]


async def test_only_the_lack_of_a_reply_opens_the_breaker(error, is_reply):
    breaker = CircuitBreaker(5)
    reply = asyncio.Future()
    reply.set_exception(error)
    with pytest.raises(RedisUnavailableError):
        await breaker.call(lambda: reply)
    assert breaker.healthy == is_reply


async def test_a_late_error_reply_closes_it_again(error, is_reply):
    breaker = CircuitBreaker(0.001)
    reply = asyncio.Future()
    with pytest.raises(RedisUnavailableError):
        await breaker.call(lambda: reply)
    assert not breaker.healthy
    reply.set_exception(error)
    await asyncio.sleep(0)
    assert breaker.healthy == is_reply
