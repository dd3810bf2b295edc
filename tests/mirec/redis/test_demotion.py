import asyncio
import contextlib

import pytest
from redis import exceptions

from mirec.redis.connection import REDIS_ERRORS, call, connect, multiplexed
from tests.support.processes import Valkey

pytestmark = pytest.mark.anyio


@pytest.fixture(scope="module")
def replica_without_hello(tmp_path_factory):
    """A replica whose link is down, so that it refuses reads too."""
    options = "--replica-serve-stale-data", "no", "--rename-command", "HELLO", "hidden"
    server = Valkey(tmp_path_factory.mktemp("replica"), *options)
    server.client.replicaof("127.0.0.1", server.port)
    yield server
    server.stop()


async def test_connections_that_only_read_stay_on_a_primary_and_leave_a_replica(valkey):
    valkey.client.execute_command("ACL", "SETUSER", "reader", "on", ">pw", "+client|id")
    pooled = connect(f"{valkey.url}?username=reader&password=pw", timeout=10)
    async with contextlib.aclosing(multiplexed(pooled)) as shared:

        async def connection_ids():
            return {await call(redis, "CLIENT", "ID") for redis in (pooled, shared)}

        def role_checks():
            return valkey.client.info("commandstats")["cmdstat_hello"]["calls"]

        first = await connection_ids()
        before = role_checks()
        async with asyncio.timeout(20):
            while role_checks() < before + 2:
                assert await connection_ids() == first
                await asyncio.sleep(0.05)
            valkey.client.replicaof("127.0.0.1", valkey.port)
            while True:
                with contextlib.suppress(exceptions.ConnectionError):
                    if not first & await connection_ids():
                        break
                await asyncio.sleep(0.05)
    assert valkey.client.acl_log() == []


@pytest.mark.parametrize(
    "command",
    [
        ("SET", "k", "v"),
        ("GET", "k"),
        ("EVAL", "#!lua\nreturn 1", 0),
        ("EVAL", "return redis.call('SET', 'k', 'v')", 0),
    ],
)
@pytest.mark.parametrize("wrap", [multiplexed, lambda client: client], ids=["multiplexed", "pooled"])
async def test_a_replicas_error_closes_the_connection_where_hello_is_unknown(
    replica_without_hello, wrap, command
):
    async with contextlib.aclosing(wrap(connect(replica_without_hello.url, timeout=10))) as redis:
        first = await call(redis, "CLIENT", "ID")
        with pytest.raises(REDIS_ERRORS):
            await call(redis, *command)
        assert await call(redis, "CLIENT", "ID") != first


@pytest.mark.parametrize("wrap", [multiplexed, lambda client: client], ids=["multiplexed", "pooled"])
async def test_readonly_inside_a_scripts_error_closes_the_connection_and_other_errors_do_not(valkey, wrap):
    async with contextlib.aclosing(wrap(connect(valkey.url, timeout=10))) as redis:
        ids = [await call(redis, "CLIENT", "ID")]
        for text in ("OOM command not allowed", "ERR Error running script: -READONLY You can't write"):
            with pytest.raises(exceptions.ResponseError):
                await call(redis, "EVAL", "return redis.error_reply(ARGV[1])", 0, text)
            ids.append(await call(redis, "CLIENT", "ID"))
    assert ids[0] == ids[1] != ids[2]
