import asyncio
import contextlib

import pytest
import redis

from mirec.redis.connection import REDIS_ERRORS, call, connect, multiplexed
from tests.faults.topologies import SENTINEL_PASSWORD, Topologies

pytestmark = pytest.mark.anyio


@pytest.fixture
def topologies(tmp_path, started):
    with contextlib.closing(Topologies(tmp_path, started, tls=False)) as topologies:
        yield topologies


def tell(sentinel, *command):
    with redis.Redis.from_url(sentinel.url) as client:
        return client.execute_command(*command)


async def port_of(connection):
    """The port of the server that answers, or None after an error."""
    with contextlib.suppress(*REDIS_ERRORS):
        info = await call(connection, "EVAL", "return redis.call('INFO', 'server')", 0)
        return int(info.partition(b"tcp_port:")[2].split()[0])


async def wait_for_port(connection, port, seconds):
    async with asyncio.timeout(seconds):
        while await port_of(connection) != port:
            await asyncio.sleep(0.02)


@pytest.mark.parametrize("may_subscribe", [False, pytest.param(True, marks=pytest.mark.long)])
async def test_a_sentinel_user_with_few_permissions_follows_a_failover(topologies, caplog, may_subscribe):
    url, old, new = topologies.sentinel(down_after_ms=10_000)
    (sentinel,) = topologies.sentinels
    rules = ["+sentinel|masters", "+sentinel|get-master-addr-by-name"]
    rules += ["allchannels", "+subscribe"] if may_subscribe else []
    tell(sentinel, "ACL", "SETUSER", "app", "on", f">{SENTINEL_PASSWORD}", *rules)
    tasks = asyncio.all_tasks()
    pooled = connect(f"{url}&sentinel_username=app", timeout=5)
    async with contextlib.aclosing(multiplexed(pooled)) as shared:
        assert [await port_of(pooled), await port_of(shared)] == [old.port, old.port]
        tell(sentinel, "SENTINEL", "FAILOVER", "main")
        # Well before Sentinel demotes the old primary, which takes it over 8 s.
        await wait_for_port(shared, new.port, seconds=6)
        assert await port_of(pooled) == new.port
        # Open connections outlive the last Sentinel.
        sentinel.kill()
        await asyncio.sleep(0.5)
        assert [await port_of(pooled), await port_of(shared)] == [new.port, new.port]
    assert caplog.text.count("refused SUBSCRIBE") == (not may_subscribe)
    assert asyncio.all_tasks() <= tasks


@pytest.mark.long
async def test_work_resumes_on_the_old_primary_if_the_promotion_never_happens(topologies):
    url, old, replica = topologies.sentinel(down_after_ms=10_000)
    (sentinel,) = topologies.sentinels
    tell(sentinel, "SENTINEL", "SET", "main", "failover-timeout", 60_000)
    replica.client.execute_command("ACL", "SETUSER", "default", "-replicaof", "-slaveof")
    async with contextlib.aclosing(multiplexed(connect(url, timeout=0.5))) as shared:
        await wait_for_port(shared, old.port, seconds=10)
        tell(sentinel, "SENTINEL", "FAILOVER", "main")
        await wait_for_port(shared, None, seconds=10)
        await wait_for_port(shared, old.port, seconds=10)
    assert "+failover-state-wait-promotion" in sentinel.output()


async def test_the_error_says_what_is_wrong_with_each_sentinel(topologies):
    url, _, _ = topologies.sentinel()
    for wrong_url, words in [
        (url.replace("/main", "/other"), "no primary of that name"),
        (url.replace("of-sentinel", "wrong"), "AuthenticationError"),
    ]:
        async with contextlib.aclosing(connect(wrong_url, timeout=10)) as client:
            with pytest.raises(redis.ConnectionError, match=words) as failure:
                await call(client, "GET", "k")
        assert str(topologies.dead_port) in str(failure.value)
        assert "s3cret" not in str(failure.value)
