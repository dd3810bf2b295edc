"""Serving and counting while Redis is down, hung, out of memory or flushed."""

import re
import signal
import statistics

import pytest

from tests.faults.traffic import FEED
from tests.support.waiting import wait_for

BUDGET_SECONDS = 0.02


def assert_served_without_redis(traffic):
    traffic.wait_until_flagged("no_prices", "stale_prices", "features_unavailable")
    pages = traffic.next_pages(30)
    assert all(page.degraded and len(page.channels) == 10 for page in pages)
    assert statistics.median(page.seconds for page in pages) < BUDGET_SECONDS
    traffic.wait_for_event_status(503)


def assert_a_refused_write_stops_no_read(ranker):
    def degraded(**fields):
        page = {"user": {"id": "u"}, "channels": {"products": [{"id": "p"}]}, **fields}
        return set(ranker.http.post(f"{FEED}/rank", json=page).json()["degraded"])

    for _ in range(10):
        assert "session_unavailable" in degraded(session_id="s")
        assert "features_unavailable" not in degraded()


@pytest.mark.realtime
@pytest.mark.parametrize("rounds", [1, pytest.param(5, marks=pytest.mark.long)])
def test_pages_are_served_while_redis_is_absent_hung_or_down_and_all_recovers(valkey, deployment, rounds):
    valkey.stop()
    deployment.configure(valkey.url, deadline="15ms")
    deployment.controller()
    deployment.ranker(wait="/healthz")
    traffic = deployment.traffic()
    assert_served_without_redis(traffic)
    valkey.start()
    traffic.wait_until_healthy()
    for _ in range(rounds):
        valkey.signal(signal.SIGSTOP)
        assert_served_without_redis(traffic)
        valkey.signal(signal.SIGCONT)
        traffic.wait_until_healthy()
        valkey.stop()
        assert_served_without_redis(traffic)
        valkey.start()
        traffic.wait_until_healthy()
    deployment.assert_counts(traffic.finish())
    assert {page.status for page in traffic.pages} == {200}
    # No page waited for Redis's timeout of a second.
    assert max(page.seconds for page in traffic.pages) < 0.5
    assert set(traffic.event_statuses) == {202, 503}


@pytest.mark.parametrize("rounds", [1, pytest.param(8, marks=pytest.mark.long)])
def test_nothing_acknowledged_is_lost_when_redis_is_killed_or_out_of_memory(valkey, deployment, rounds):
    _, traffic = deployment.run(valkey.url)
    for _ in range(rounds):
        valkey.client.config_set("appendfsync", "always")
        valkey.kill()
        valkey.start()
        traffic.wait_until_healthy()
        valkey.client.config_set("maxmemory", 1)
        traffic.wait_for_event_status(503)
        wait_for(lambda: deployment.counts().total() == len(traffic.acknowledged))
        assert all(len(page.channels) == 10 for page in traffic.next_pages())
        assert_a_refused_write_stops_no_read(deployment.rankers[0])
        valkey.client.config_set("maxmemory", 0)
        traffic.wait_until_healthy()
    deployment.assert_counts(traffic.finish())
    assert deployment.losses() == {"restarted"}
    assert {page.status for page in traffic.pages} == {200}


def test_a_flush_is_reported_with_or_without_a_controller_and_counting_starts_again(valkey, deployment):
    controller, traffic = deployment.run(valkey.url)
    ranker = deployment.rankers[0]
    controller.kill()
    valkey.client.flushall()
    wait_for(lambda: deployment.losses() == {"flushed"})
    assert '"loss": "flushed"' in ranker.output()
    assert re.search(r'last_loss.*kind="flushed"} [1-9]', ranker.http.get("/metrics").text)
    controller.start()
    wait_for(lambda: deployment.counts().total(), timeout=60)
    valkey.client.flushall()
    wait_for(lambda: '"loss": "flushed"' in controller.output())
    traffic.wait_until_healthy()
    expected = traffic.finish()
    # Resending everything fills the gap, without double-counting the events counted after the flush.
    deployment.resend(traffic.acknowledged)
    deployment.assert_counts(expected)
    assert {page.status for page in traffic.pages} == {200}
