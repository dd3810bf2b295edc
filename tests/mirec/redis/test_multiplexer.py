import asyncio
import signal

import pytest
from redis import exceptions

from mirec.redis.connection import Script, call, connect, mget, multiplexed

pytestmark = pytest.mark.anyio


@pytest.fixture
async def connection(valkey):
    connection = multiplexed(connect(valkey.url, timeout=1))
    yield connection
    await connection.aclose()


async def test_callers_share_one_connection_and_each_gets_its_own_reply(connection, valkey):
    before = valkey.client.info()["total_connections_received"]
    texts = [b"%d\r\n" % n * (n % 7 * 9000) for n in range(100)]
    replies = [asyncio.ensure_future(call(connection, "ECHO", text)) for text in texts]
    for abandoned in replies[::3]:
        abandoned.cancel()
    assert await asyncio.gather(*replies[1::3], *replies[2::3]) == texts[1::3] + texts[2::3]
    assert valkey.client.info()["total_connections_received"] == before + 1


async def test_an_error_goes_to_its_caller_alone(connection):
    good = call(connection, "SET", "ключ", "é")
    bad = call(connection, "INCR", "ключ")
    absent = call(connection, "GET", "none")
    with pytest.raises(exceptions.ResponseError, match="not an integer"):
        await bad
    assert [await good, await absent, await mget(connection, ["ключ"])] == [b"OK", None, ["é".encode()]]


async def test_a_script_that_the_server_has_not_seen_is_sent(connection):
    assert await Script("return ARGV[1] - 1")(connection, [], 1) == 0


async def test_silence_fails_every_caller_and_late_replies_reach_nobody_else(connection, valkey):
    await call(connection, "PING")
    valkey.signal(signal.SIGSTOP)
    try:
        failures = await asyncio.gather(
            *(call(connection, "ECHO", n) for n in range(3)), return_exceptions=True
        )
    finally:
        valkey.signal(signal.SIGCONT)
    assert [type(failure) for failure in failures] == [exceptions.TimeoutError] * 3
    assert await call(connection, "ECHO", "next") == b"next"


async def test_it_fails_while_redis_is_down_and_connects_again_by_itself(connection, valkey):
    await call(connection, "PING")
    valkey.kill()
    for _ in range(2):
        with pytest.raises(exceptions.ConnectionError):
            await call(connection, "PING")
    valkey.start()
    assert await call(connection, "PING") == b"PONG"


async def test_a_demoted_primary_is_left_so_that_the_next_call_looks_for_the_new_one(connection, valkey):
    first = await call(connection, "CLIENT", "ID")
    valkey.client.replicaof("127.0.0.1", valkey.port)
    with pytest.raises(exceptions.ReadOnlyError):
        await call(connection, "SET", "k", "v")
    assert await call(connection, "CLIENT", "ID") != first
