import itertools
import random
import signal
import time
from collections import Counter

import httpx
import pytest

from tests.support.processes import run_mirec
from tests.support.waiting import free_port, wait_for

PAGE = 10


def assert_cap_held(traffic):
    served = [channel for page in traffic.pages for channel in page.channels]
    assert served.count("ads") <= 0.1 * len(served) + PAGE


def prices(deployment):
    return {name: channel["price"] for name, channel in deployment.get("completeness")["channels"].items()}


def times_led(controller):
    return controller.output().count("leading the feed")


@pytest.mark.parametrize("kills", [2, pytest.param(20, marks=pytest.mark.long)])
def test_a_killed_controller_resumes_with_exact_counts_and_its_prices(valkey, deployment, kills):
    controller, traffic = deployment.run(valkey.url)
    wait_for(lambda: prices(deployment)["videos"] < 0)
    pauses = random.Random(0)
    for kill in range(1, kills):
        restart(controller)
        wait_for(lambda kill=kill: times_led(controller) > kill, timeout=40)
        time.sleep(pauses.random())
    controller.kill()
    traffic.wait_until_flagged("stale_prices")
    traffic.next_pages(30)
    before = prices(deployment)
    restarted_at = time.time()
    assert deployment.get("completeness")["lag_seconds"] > 1
    controller.start()
    traffic.wait_until_healthy()
    deployment.assert_counts(traffic.finish())
    first = next(
        point for point in deployment.get("series?span=recent")["points"] if point["at"] > restarted_at
    )
    assert before["ads"] > 0
    # Every price resumes exactly, with one exception by design: if videos had no price at the kill and fell
    # below its floor during the outage, the first update promotes it.
    if before["videos"] == 0:
        assert first["prices"].pop("videos") <= before.pop("videos")
    assert first["prices"] == before
    assert {page.status for page in traffic.pages} == {200}
    assert_cap_held(traffic)
    assert deployment.losses() == set()


@pytest.mark.realtime
@pytest.mark.parametrize("rounds", [1, pytest.param(6, marks=pytest.mark.long)])
def test_a_standby_takes_over_within_five_seconds_from_a_paused_or_killed_leader(valkey, deployment, rounds):
    leader, traffic = deployment.run(valkey.url, feed="partitions = 2")
    standby = deployment.controller()
    wait_for(lambda: "counting the partition" in standby.output())
    for fault in [signal.SIGSTOP, signal.SIGKILL] * rounds:
        wait_for(lambda: valkey.client.zcard("mirec:v1:{feed/home}:controllers") == 2)
        led = times_led(standby)
        leader_led = times_led(leader)
        deadline = time.monotonic() + 5
        leader.signal(fault)
        traffic.wait_for_event_status(202)
        due = len(traffic.acknowledged)
        wait_for(
            lambda led=led, due=due, new=standby: times_led(new) > led and deployment.counts().total() >= due
        )
        assert time.monotonic() < deadline
        if fault == signal.SIGSTOP:
            assert_resumes_without_writing(leader, valkey)
            assert times_led(leader) == leader_led
        else:
            restart(leader)
        leader, standby = standby, leader
    deployment.assert_counts(traffic.finish())
    assert_cap_held(traffic)


def restart(controller):
    starts = controller.output().count("controller started")
    controller.kill()
    controller.start()
    wait_for(lambda: controller.output().count("controller started") > starts, timeout=60)


def assert_resumes_without_writing(old_leader, valkey):
    """A commit that goes through also sets the lease, to its writer's token."""
    lease = b"mirec:v1:{feed/home}:lease"
    lost = old_leader.output().count("lost the feed's lease")
    successor = valkey.client.get(lease)
    with valkey.client.monitor() as monitor:
        old_leader.signal(signal.SIGCONT)
        wait_for(lambda: old_leader.output().count("lost the feed's lease") > lost)
        valkey.client.echo("enough")
        commands = (command["command"] for command in monitor.listen())
        seen = list(itertools.takewhile(lambda command: command != "ECHO enough", commands))
    assert any(command.startswith("EVAL") and lease.decode() in command for command in seen)
    assert {command.split()[2] for command in seen if command.startswith(f"SET {lease.decode()} ")} <= {
        successor.decode()
    }


def test_sigterm_under_load_finishes_requests_and_flushes_the_logs(valkey, deployment):
    deployment.configure(valkey.url, feed='count = "served"')
    controller = deployment.controller()
    ranker = deployment.ranker()
    clients = [deployment.traffic(pause=0.001, reports=False) for _ in range(4)]
    wait_for(lambda: deployment.counts().total() > 500, timeout=60)
    assert (controller.stop(), ranker.stop()) == (0, 0)
    for client in clients:
        client.stop()
    replies = [page for client in clients for page in client.pages]
    pages = [page for page in replies if page.status == 200]
    # A request is either answered or, with status 0, never let in. One cut off would be logged and counted.
    assert {page.status for page in replies} <= {0, 200}
    assert valkey.client.xlen("mirec:v1:{feed/home/0}:pages") == len(pages)
    controller.start()
    deployment.ranker()
    deployment.assert_counts(Counter(channel for page in pages for channel in page.channels))


def test_a_controller_answers_probes_and_hands_over_when_told_to_stop(valkey, deployment):
    deployment.configure(valkey.url)
    port = free_port()
    controller = deployment.controller("--probe-port", port)
    wait_for(lambda: times_led(controller) and "counting the partition" in controller.output(), timeout=60)

    def probe(path):
        return httpx.get(f"http://127.0.0.1:{port}{path}", trust_env=False, timeout=10).status_code

    assert (probe("/healthz"), probe("/readyz"), probe("/")) == (200, 200, 404)
    assert '"level": "warning"' not in controller.output()
    valkey.kill()
    assert (probe("/healthz"), probe("/readyz")) == (200, 503)
    valkey.start()
    wait_for(lambda: probe("/readyz") == 200 and valkey.client.keys("*:lease"))
    assert controller.stop() == 0
    assert valkey.client.keys("*:lease") == []


def test_a_controller_refuses_state_from_a_later_release_in_one_line(valkey, deployment):
    deployment.configure(valkey.url)
    valkey.client.set("mirec:v1:{feed/home}:status", b"\x09")
    result = run_mirec("controller", "--config", deployment.config, check=False, timeout=60)
    assert result.returncode == 1
    assert result.stderr.splitlines()[-1].startswith("mirec: the feed's status in Redis has format version 9")
    assert "Traceback" not in result.stderr
