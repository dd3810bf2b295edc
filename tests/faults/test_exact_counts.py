"""Groups, an experiment, live learning and sessions together, on two workers, while processes fail."""

import time

import psutil
import pytest

from tests.faults.topologies import Topologies, moving_slots
from tests.support.calls import ids_of
from tests.support.paths import DEMO_BUNDLE
from tests.support.processes import GENEROUS_TIMEOUTS, running
from tests.support.visitors import EXPERIMENT, GROUPS, KEYS, Visitors, assert_exact, learned
from tests.support.waiting import wait_for

SETTINGS = f"""{GENEROUS_TIMEOUTS}
[feeds.home]
model = "{DEMO_BUNDLE}"
horizon = "3650d"
update_interval = "250ms"
partitions = 2
channels = {{products = {{}}, videos = {{min_share = 0.2}}}}
{GROUPS}{EXPERIMENT}"""
ENV = KEYS | {"MIREC_CLIENT_KEYS": "public"}


@pytest.fixture
def deploy(write_settings, start_command, start_server):
    """Start a controller, an archiver and a server with two workers, and return them."""

    def start(url):
        config = write_settings(f'redis_url = "{url}"\nworkers = 2\n{SETTINGS}')
        controller, archiver = (start_command(each, "--config", config) for each in ("controller", "archive"))
        return controller, archiver, start_server("serve", "--config", config, env=ENV)

    return start


def workers_of(server):
    return running(psutil.Process(server.pid).children(), "worker_main")


def test_counts_stay_exact_through_a_kill_of_each_process(deploy, valkey, started):
    controller, archiver, server = deploy(valkey.url)
    visitors = started(Visitors(server).start())
    visitors.wait_for_pages()
    for worker in workers_of(server):
        worker.kill()
        visitors.wait_for_pages()
    for process in (controller, archiver, valkey, server):
        process.kill()
        process.start()
        visitors.wait_for_pages()
    visitors.finish()
    visitors.resend()
    assert_exact(server, visitors)

    # A killed worker takes along the pages of its last moment, whose exposures are then rejected.
    lost = {event["request_id"] for event in visitors.rejected}
    assert len(lost) <= 0.1 * len(visitors.pages)
    for pages in visitors.sessions.values():
        kept = [page for page in pages if not page["degraded"] and page["request_id"] not in lost]
        shown = [item for page in kept for item in ids_of(page)]
        assert len(shown) == len(set(shown))
    # A killed controller may lose the lessons in hand, but teaches none twice.
    wait_for(lambda: learned(server) > 0.9 * len(visitors.accepted))
    assert learned(server) <= len(visitors.accepted)


def test_events_get_503_while_a_frozen_worker_may_hold_their_receipts(deploy, valkey, started, start_server):
    _, _, server = deploy(valkey.url)
    other = start_server("serve", "--config", server.log.parent / "mirec.toml", "--workers", 1, env=ENV)
    visitors = started(Visitors(other, key="public").start())
    visitors.wait_for_pages()
    visitors.finish()
    (worker,) = workers_of(other)
    # A worker holds a receipt for a moment, in which a busy machine may fail to freeze it.
    for number in range(10**6, 10**6 + 5):
        visitors.use(other)
        visitors.queue(visitors.page(number))
        worker.suspend()
        try:
            visitors.use(server)
            visitors.report()
        finally:
            worker.resume()
        visitors.finish()
    assert visitors.statuses[503]
    assert not visitors.rejected
    assert_exact(server, visitors)


@pytest.mark.parametrize("key", [None, "public"])
def test_every_accepted_event_counts_while_a_cluster_moves_the_feeds_slots(deploy, tmp_path, started, key):
    topologies = Topologies(tmp_path, started, tls=False)
    url, shards = topologies.cluster(count=2)
    topologies.close()
    _, _, server = deploy(url)
    visitors = started(Visitors(server, key=key).start())
    visitors.wait_for_pages()
    # Longer than the controller waits before it reports an exposure that has no page.
    with moving_slots(shards, "{feed/home/0}", "{feed/home/1}"):
        time.sleep(12)
    visitors.wait_for_pages()
    visitors.finish()
    assert visitors.statuses[503]
    assert not visitors.rejected
    assert_exact(server, visitors)
