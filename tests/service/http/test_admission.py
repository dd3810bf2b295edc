"""Load shedding, on a real server and on a simulated clock."""

import asyncio
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from service.http import admission
from tests.support.calls import burst, offered, rank

SETTINGS = '[serving]\nmax_queue = "1ms"\n[feeds.home.channels.videos]\n'


def test_a_flood_is_shed_with_retry_after_while_events_and_health_get_through(
    start_server, write_settings, valkey
):
    server = start_server("serve", "--config", write_settings(SETTINGS), env={"MIREC_REDIS_URL": valkey.url})
    page = {"user": {"id": "u"}, "channels": {"videos": offered("v", 300)}}
    event = {"type": "exposure", "request_id": "r", "item_id": "v", "channel": "videos"}
    calls = [("POST /v1/feeds/home/rank", page)] * 100
    calls += [("POST /v1/feeds/home/events", {"events": [event]}), ("GET /healthz", {})] * 5

    outcomes = Counter(
        (target.rpartition("/")[2], status, headers["Retry-After"])
        for (target, _), (status, headers, _) in zip(calls, burst(server, calls), strict=True)
    )
    assert outcomes.keys() == {
        ("rank", 200, None),
        ("rank", 503, "1"),
        ("events", 202, None),
        ("healthz", 200, None),
    }
    shed = outcomes["rank", 503, "1"]
    assert (
        f'mirec_rank_requests_total{{feed="home",outcome="shed"}} {shed}.0'
        in server.http.get("/metrics").text
    )
    assert len(rank(server.http, **page)["items"]) == 10


@pytest.fixture
def queue(monkeypatch):
    """Serve arrivals in order, at 2.5 ms each, and return each one's wait in ms, or None if it is shed."""
    clock = SimpleNamespace(now=100.0, cpu=0.0)
    monkeypatch.setattr(
        admission, "time", SimpleNamespace(monotonic=lambda: clock.now, thread_time=lambda: clock.cpu)
    )

    def serve(arrivals):
        control = admission.AdmissionControl(0.025)
        finishes = []
        waits = []
        for clock.now in 100 + np.sort(arrivals):
            while finishes and finishes[0] <= clock.now:
                finishes.pop(0)
                clock.cpu += 0.0025
                control.__exit__()
            try:
                control.__enter__()
            except admission.OverloadedError:
                waits.append(None)
                continue
            finishes.append(max([clock.now, *finishes]) + 0.0025)
            waits.append(1000 * (finishes[-1] - clock.now))
        return waits

    return serve


def test_the_queue_after_a_stall_drains_with_nothing_shed(queue):
    arrivals = np.arange(0, 4, 1 / 300)
    waits = queue(np.where((arrivals > 2) & (arrivals < 2.09), 2.09, arrivals))
    assert None not in waits
    assert max(waits) > 60


def test_a_lasting_overload_is_shed_and_those_served_stay_near_the_limit(queue):
    waits = queue(np.random.default_rng(0).uniform(0, 20, 20 * 800))
    served = [wait for wait in waits if wait]
    assert len(served) == pytest.approx(20 * 400, rel=0.03)
    assert np.percentile(served, 99) < 30


def test_pages_that_only_wait_for_their_session_are_not_part_of_the_queue():
    control = admission.AdmissionControl(0.025)
    for _ in range(10):
        control.__enter__()
    assert control.is_behind
    control.saving = 5
    assert not control.is_behind


def test_other_work_waits_for_the_queue_and_then_for_a_request_that_comes_meanwhile(monkeypatch):
    monkeypatch.setattr(admission, "_MAX_GIVE_WAY_SECONDS", 60)
    control = admission.AdmissionControl(0.025)
    done = []

    async def work(name):
        await control.give_way()
        done.append(name)
        # A request arrives while this runs.
        control.__enter__()

    async def scenario():
        with control:
            tasks = [asyncio.create_task(work(name)) for name in "ab"]
            await asyncio.sleep(0.01)
            assert done == []
        await asyncio.sleep(0.01)
        assert done == ["a"]
        control.__exit__()
        await asyncio.gather(*tasks)
        assert done == ["a", "b"]

    asyncio.run(scenario())


def test_other_work_is_done_even_if_the_queue_never_empties():
    control = admission.AdmissionControl(0.025)

    async def scenario():
        with control:
            return await asyncio.wait_for(asyncio.gather(*(control.give_way() for _ in range(500))), 20)

    assert len(asyncio.run(scenario())) == 500
