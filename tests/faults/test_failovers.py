"""Failovers that leave the old primary running: behind one address, and planned by Sentinel or a cluster."""

import contextlib
import re
import signal
import time

import httpx
import pytest
import redis

from tests.faults.proxy import TcpProxy
from tests.faults.topologies import PASSWORD, Topologies, wait_until_failover_is_possible
from tests.support.waiting import free_port, wait_for

LONG = pytest.mark.long
RECOVERY_SECONDS = 5
READERS_KEY = "mirec:v1:{feed/home/0}:readers"


@pytest.fixture
def topologies(tmp_path, started):
    with contextlib.closing(Topologies(tmp_path, started, tls=False)) as topologies:
        yield topologies


def clients_of(server):
    """The server's connections, but for the test's own and those of replication."""
    own_id = str(server.client.client_id())
    return [client for client in server.client.client_list("normal") if client["id"] != own_id]


def exposures_in_metrics(ranker):
    found = re.search(r'mirec_exposures_total{feed="home"} (\S+)', ranker.http.get("/metrics").text)
    return float(found[1]) if found else 0


def settled_count(deployment):
    """The exposures counted, once the controller has read all that Redis has now."""
    for _ in range(3):
        reached = deployment.get("completeness")["updated_at"]
        wait_for(
            lambda reached=reached: (
                (now := deployment.get("completeness"))["updated_at"] > reached and now["lag_seconds"] < 0.2
            )
        )
    return deployment.counts().total()


@pytest.mark.parametrize(
    "old_primary",
    ["serves stale data", pytest.param("replicates", marks=LONG), pytest.param("refuses reads", marks=LONG)],
)
def test_every_process_follows_a_failover_behind_one_address(
    topologies, deployment, started, start_command, old_primary
):
    old, new = topologies.replicated()
    proxy = started(TcpProxy(old.port))
    deployment.configure(f"redis://:{PASSWORD}@127.0.0.1:{proxy.port}")
    deployment.config.write_text(deployment.config.read_text() + '[archive]\nflush_interval = "500ms"\n')
    probe_port = free_port()
    deployment.controller("--probe-port", probe_port)
    start_command("archive", "--config", deployment.config)
    ranker = deployment.ranker()
    traffic = deployment.traffic()
    traffic.wait_until_healthy()

    def controller_readiness():
        return httpx.get(f"http://127.0.0.1:{probe_port}/readyz", trust_env=False, timeout=10).status_code

    def item_is_stored():
        return ranker.http.put("/v1/items", json={"items": [{"id": "i", "features": {"n": 1}}]}).is_success

    wait_for(lambda: item_is_stored() and exposures_in_metrics(ranker) and old.client.hvals(READERS_KEY))
    wait_for(lambda: controller_readiness() == 200)

    # The address moves last, so that connections which are opened again at once still reach the old primary.
    old.client.config_set("replica-serve-stale-data", "no" if old_primary == "refuses reads" else "yes")
    old.client.replicaof("127.0.0.1", new.port if old_primary == "replicates" else topologies.dead_port)
    new.client.replicaof("NO", "ONE")
    traffic.wait_for_event_status(503)
    assert controller_readiness() == 503
    acknowledged = len(traffic.acknowledged)
    archived = new.client.hvals(READERS_KEY)
    proxy.target_port = new.port
    moved_at = time.monotonic()

    wait_for(
        lambda: (
            item_is_stored()
            and exposures_in_metrics(ranker) > acknowledged
            and deployment.counts().total() > acknowledged
            and controller_readiness() == 200
            and new.client.hvals(READERS_KEY) != archived
            and not any(page.degraded for page in traffic.pages[-3:])
            and any(client["cmd"] == "xread" for client in clients_of(new))
        ),
        timeout=RECOVERY_SECONDS,
    )
    print(f"recovered in {time.monotonic() - moved_at:.1f} s")
    # An idle pooled connection stays open until its next use, which begins with a check.
    wait_for(lambda: all(int(client["idle"]) >= 1 for client in clients_of(old)))
    expected = traffic.finish()
    deployment.resend(traffic.acknowledged)
    deployment.assert_counts(expected)
    assert {page.status for page in traffic.pages} == {200}


@pytest.mark.parametrize("rounds", [1, pytest.param(10, marks=LONG)])
def test_a_planned_sentinel_failover_loses_next_to_nothing(topologies, deployment, rounds):
    url, old, new = topologies.sentinel(count=3, down_after_ms=10_000)
    _, traffic = deployment.run(url)
    frozen, _, leader = topologies.sentinels
    frozen.signal(signal.SIGSTOP)
    began = time.monotonic()
    for _ in range(rounds):
        wait_until_failover_is_possible(leader)
        with redis.Redis.from_url(leader.url) as sentinel:
            sentinel.execute_command("SENTINEL", "FAILOVER", "main")
            wait_for(lambda port=new.port: sentinel.sentinel_master("main")["port"] == port)
        traffic.wait_until_healthy()
        # Sentinel leaves the old primary writable for about ten seconds more.
        assert [client for client in clients_of(old) if not client["name"].startswith("sentinel")] == []
        old, new = new, old
    acknowledged = traffic.finish().total()
    rate = acknowledged / (time.monotonic() - began)
    lost = acknowledged - settled_count(deployment)
    print(f"lost {lost} of {acknowledged} acknowledged exposures, at {rate:.0f} a second")
    # None is lost unless a process is kept off the CPU for the 0.1 s or more between notice and promotion.
    assert 0 <= lost <= 0.25 * rate * rounds
    assert {page.status for page in traffic.pages} == {200}


@LONG
def test_planned_cluster_failovers_lose_nothing(topologies, deployment):
    url, (old,) = topologies.cluster(count=1)
    new = topologies.cluster_replica(old)
    _, traffic = deployment.run(url)
    for _ in range(5):
        new.client.execute_command("CLUSTER", "FAILOVER")
        wait_for(lambda old=old: old.client.info("replication").get("master_link_status") == "up")
        acknowledged = len(traffic.acknowledged)
        wait_for(lambda before=acknowledged: deployment.counts().total() > before, RECOVERY_SECONDS)
        traffic.wait_until_healthy()
        old, new = new, old
    deployment.assert_counts(traffic.finish())
    assert {page.status for page in traffic.pages} == {200}
