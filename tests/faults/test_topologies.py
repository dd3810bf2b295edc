"""mirec on Redis with passwords and TLS, behind Sentinel, and as a cluster."""

import asyncio
import contextlib
import ssl
from unittest import mock

import pytest

from mirec.redis.connection import REDIS_ERRORS, call, connect, mget, multiplexed
from tests.faults.topologies import Topologies
from tests.faults.traffic import FEED
from tests.support.waiting import wait_for

LONG = pytest.mark.long


@pytest.fixture
def topologies(tmp_path, started, tls):
    with contextlib.closing(Topologies(tmp_path, started, tls=tls)) as topologies:
        yield topologies


def assert_every_kind_of_call_works(deployment):
    http = deployment.rankers[0].http
    items = [{"id": f"products{n}", "features": {"n": n}} for n in range(40)]
    click = {"type": "click", "request_id": "r", "item_id": "products1", "user_id": "u1"}
    replies = [
        http.put("/v1/items", json={"items": items}),
        http.put("/v1/users", json={"users": items}),
        http.post(f"{FEED}/events", json={"events": [click]}),
        http.patch(f"{FEED}/channels/videos", json={"min_share": 0.25}),
        http.post(f"{FEED}/rank", json={"session_id": "s", "page_size": 1, "channels": {"products": items}}),
        http.get(f"{FEED}/windows"),
        http.get("/metrics"),
    ]
    assert [reply.text for reply in replies if not reply.is_success] == []
    assert replies[4].json()["degraded"] == []
    wait_for(lambda: deployment.get("completeness")["channels"]["videos"]["min_share"] == 0.25)


def assert_no_password_was_logged(*processes):
    assert not any("s3cret" in process.output() for process in processes)


@pytest.mark.parametrize("tls", [True])
def test_standalone_redis_with_a_password_and_tls(topologies, deployment):
    url, _ = topologies.standalone()
    controller, traffic = deployment.run(url)
    assert_every_kind_of_call_works(deployment)
    deployment.assert_counts(traffic.finish())
    assert_no_password_was_logged(controller, *deployment.rankers)


@pytest.mark.parametrize("tls", [True])
def test_a_wrong_password_or_an_untrusted_certificate_is_named(topologies, deployment):
    url, _ = topologies.standalone()
    deployment.configure(url)
    wrong_urls = url.replace("of-redis", "wrong"), url.partition("?")[0]
    controllers = [deployment.controller(env={"MIREC_REDIS_URL": wrong_url}) for wrong_url in wrong_urls]
    wait_for(lambda: "password" in controllers[0].output() and "certificate" in controllers[1].output(), 60)
    assert_no_password_was_logged(*controllers)


@pytest.mark.anyio
@pytest.mark.parametrize("tls", [True])
async def test_tls_certificates_are_loaded_once_for_all_connections(topologies):
    client = connect(topologies.standalone()[0], timeout=10)
    with mock.patch("ssl.create_default_context", wraps=ssl.create_default_context) as load:
        await asyncio.gather(*(client.blpop("nothing", 0.05) for _ in range(5)))
    assert (await client.info("clients"))["connected_clients"] >= 5
    assert load.call_count == 1
    await client.aclose()


@pytest.mark.anyio
@pytest.mark.parametrize("topology", ["standalone", "sentinel", "cluster"])
async def test_an_authority_that_strict_checks_refuse_works_once_they_are_excluded(
    tmp_path, started, topology
):
    with contextlib.closing(Topologies(tmp_path, started, tls=True, plain_ca=True)) as topologies:
        url, *_ = topologies.cluster(count=1) if topology == "cluster" else getattr(topologies, topology)()
        # Python checks strictly by default from 3.13. This makes earlier versions do so too.
        strict_url = f"{url}&ssl_include_verify_flags=VERIFY_X509_STRICT"
        async with contextlib.aclosing(connect(strict_url, timeout=10)) as client:
            with pytest.raises(REDIS_ERRORS, match="key usage"):
                await call(client, "INCR", "{a}")
        client = connect(f"{strict_url}&ssl_exclude_verify_flags=VERIFY_X509_STRICT", timeout=10)
        async with contextlib.aclosing(multiplexed(client)) as shared:
            assert [await call(redis, "INCR", "{a}") for redis in (client, shared, shared)] == [1, 2, 3]


@pytest.mark.parametrize("tls", [False, pytest.param(True, marks=LONG)])
def test_a_sentinel_failover_is_reported_and_what_it_lost_can_be_sent_again(topologies, deployment):
    url, primary, replica = topologies.sentinel()
    controller, traffic = deployment.run(url)
    # Cut the replica off for a while, so that the failover is sure to lose acknowledged events.
    replica.client.config_set("masterauth", "wrong")
    primary.client.client_kill_filter(_type="replica")
    replicated = len(traffic.acknowledged)
    heartbeat = primary.client.hget("mirec:v1:{feed/home}:witness", "beat")
    wait_for(lambda: deployment.counts().total() > replicated + 100)
    wait_for(lambda: primary.client.hget("mirec:v1:{feed/home}:witness", "beat") != heartbeat)
    primary.kill()
    traffic.wait_for_event_status(503)
    traffic.wait_until_healthy()
    expected = traffic.finish()
    wait_for(lambda: "rolled_back" in deployment.losses())
    assert 0 < deployment.counts().total() < expected.total()
    deployment.resend(traffic.acknowledged)
    deployment.assert_counts(expected)
    assert {page.status for page in traffic.pages} == {200}
    assert_no_password_was_logged(controller, *deployment.rankers)


@pytest.mark.parametrize(
    ("tls", "scheme"), [(True, "+cluster"), pytest.param(False, "", marks=LONG, id="valkey by a plain URL")]
)
def test_a_cluster_spreads_partitions_over_three_shards_and_two_controllers(topologies, deployment, scheme):
    url, shards = topologies.cluster(scheme)
    deployment.configure(url, feed="partitions = 6")
    controllers = [deployment.controller(), deployment.controller()]
    rankers = [deployment.ranker(), deployment.ranker()]
    traffic = deployment.traffic()
    traffic.wait_until_healthy()
    wait_for(lambda: [partitions_held(controller) for controller in controllers] == [3, 3])
    wait_for(lambda: all(shard.client.keys("*:events") for shard in shards))
    assert_every_kind_of_call_works(deployment)
    controllers[0].stop()
    wait_for(lambda: partitions_held(controllers[1]) == 6)
    shards[1].stop()
    traffic.wait_for_event_status(503)
    shards[1].start()
    traffic.wait_until_healthy()
    deployment.assert_counts(traffic.finish())
    assert {page.status for page in traffic.pages} == {200}
    assert_no_password_was_logged(*controllers, *rankers)


@pytest.mark.parametrize("tls", [False])
def test_shared_connections_to_a_cluster_follow_a_moved_slot_and_write_once(topologies):
    url, shards = topologies.cluster()
    keys = [f"{{{tag}}}:count" for tag in range(12)]

    def commands_run(name):
        return sum(
            shard.client.info("commandstats").get(f"cmdstat_{name}", {"calls": 0})["calls"]
            for shard in shards
        )

    def move(key):
        slot = shards[0].client.execute_command("CLUSTER", "KEYSLOT", key)
        owner = shards[slot * 3 // 16384]
        owner.client.delete(key)
        other = next(shard for shard in shards if shard is not owner).client
        other_id = other.execute_command("CLUSTER", "MYID")
        for client in (other, *(shard.client for shard in shards)):
            client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", other_id)
        other.execute_command("CLUSTER", "BUMPEPOCH")

    async def count():
        async with contextlib.aclosing(multiplexed(cluster := connect(url, timeout=10))) as redis:
            for key in keys:
                await call(redis, "INCR", key)
            with mock.patch.object(
                cluster, "execute_command", side_effect=AssertionError("not sent directly")
            ):
                await asyncio.gather(*(call(redis, "INCRBY", key, n) for n, key in enumerate(keys)))
                assert await mget(redis, [*keys, "{0}:absent"]) == [
                    *(b"%d" % (n + 1) for n in range(12)),
                    None,
                ]
            move(keys[0])
            assert [await call(redis, "INCR", keys[0]) for _ in range(2)] == [1, 2]

    asyncio.run(count())
    assert commands_run("incr") == len(keys) + 2


def partitions_held(controller):
    endings = ("handed over the partition", "lost the partition's lease")
    return controller.output().count("counting the partition") - sum(map(controller.output().count, endings))
