"""Floors and caps hold on real processes, through HTTP, Redis and the real clock."""

import asyncio
import random
import time
from collections import Counter
from contextlib import ExitStack

import httpx
import pytest

from tests.support.processes import GENEROUS_TIMEOUTS
from tests.support.waiting import wait_for

FEED = "/v1/feeds/home"
FLOORS = {"videos": 0.2, "live": 0.1}
CAP = 0.1
PAGE = 10
SETTINGS = """
[feeds.home]
{feed}
[feeds.home.channels]
products = {{}}
videos = {{min_share = 0.2}}
live = {{min_share = 0.1}}
ads = {{max_share = 0.1}}
"""
# With these scores, every bound binds.
_MEAN_SCORE = {"products": 0.1, "videos": 0.05, "live": 0.04, "ads": 0.12}


def request(rng):
    return {
        "channels": {
            name: [{"id": f"{name}{n}", "score": mean * rng.lognormvariate(0, 0.5)} for n in range(10)]
            for name, mean in _MEAN_SCORE.items()
        }
    }


def exposures(rng, page):
    """Return the exposure events of a user who scrolls part of the way down the page."""
    return [
        {
            "type": "exposure",
            "request_id": page["request_id"],
            "item_id": item["id"],
            "channel": item["channel"],
        }
        for item in page["items"][: 1 + int(rng.expovariate(0.12))]
    ]


def test_cap_holds_over_two_workers_from_a_cold_start_and_once_the_controller_stops(
    valkey, write_settings, start_server, start_command
):
    feed = 'horizon = "3650d"\nupdate_interval = "200ms"'
    config = write_settings(f'redis_url = "{valkey.url}"\n' + GENEROUS_TIMEOUTS + SETTINGS.format(feed=feed))
    server = start_server("serve", "--config", config, "--workers", 2)
    rng = random.Random(0)
    seen = Counter()

    def visit(http):
        page = http.post(f"{FEED}/rank", json=request(rng)).json()
        events = exposures(rng, page)
        assert http.post(f"{FEED}/events", json={"events": events}).status_code == 202
        seen.update(event["channel"] for event in events)
        assert len(page["items"]) == PAGE
        assert seen["ads"] <= CAP * seen.total() + 2 * PAGE
        return page["degraded"]

    def browse(degraded):
        wait_for(lambda: [visit(http) for http in clients] == [degraded] * len(clients), timeout=60)
        before = seen.copy()
        for _ in range(40):
            for http in clients:
                visit(http)
        assert (seen - before)["ads"] > 0.3 * CAP * (seen - before).total()

    with ExitStack() as stack:
        clients = [
            stack.enter_context(httpx.Client(base_url=server.url, timeout=20, trust_env=False))
            for _ in range(4)
        ]
        browse(["no_prices"])
        controller = start_command("controller", "--config", config)
        browse([])
        controller.kill()
        browse(["stale_prices"])


@pytest.mark.long
@pytest.mark.realtime
@pytest.mark.timeout(400)
@pytest.mark.parametrize("stamped", [True, False], ids=["stamped when served", "stamped on arrival"])
def test_windows_close_within_their_bounds_with_events_two_seconds_late(
    stamped, write_settings, start_server, tmp_path
):
    config = write_settings(GENEROUS_TIMEOUTS + SETTINGS.format(feed='horizon = "60s"'))
    server = start_server("up", "--config", config, "--workers", 2, "--data-dir", tmp_path / "data")
    began = time.time()
    asyncio.run(steady_traffic(server.url, until=began // 60 * 60 + 3 * 60 + 4, stamped=stamped))
    windows = server.http.get(f"{FEED}/windows").json()["windows"][:2]
    shares = [{name: channel["share"] for name, channel in window["channels"].items()} for window in windows]
    print(shares)
    assert [window["exposures"] > 30_000 for window in windows] == [True, True]
    for closed in shares:
        # Closing above a floor is no failure: the controller aims above it to allow for views in flight.
        assert [name for name, floor in FLOORS.items() if closed[name] < 0.99 * floor] == []
        assert 0.98 * CAP <= closed["ads"] <= CAP


async def steady_traffic(url, *, until, stamped):
    """Send 100 pages a second over several connections, which the workers share, and events 2 s later."""
    rng = random.Random(0)
    due = asyncio.Queue()

    async def rank(start):
        async with httpx.AsyncClient(base_url=url, timeout=20, trust_env=False) as http:
            for tick in range(int((until - start) * 25)):
                await asyncio.sleep(start + tick / 25 - time.time())
                page = (await http.post(f"{FEED}/rank", json=request(rng))).json()
                due.put_nowait((time.time(), exposures(rng, page)))

    async def report():
        async with httpx.AsyncClient(base_url=url, timeout=20, trust_env=False) as http:
            while time.time() < until:
                pages = [await due.get() for _ in range(5)]
                await asyncio.sleep(pages[-1][0] + 2 - time.time())
                events = [
                    {**event, "timestamp": served_at if stamped else None}
                    for served_at, page_events in pages
                    for event in page_events
                ]
                (await http.post(f"{FEED}/events", json={"events": events})).raise_for_status()

    await asyncio.gather(report(), *(rank(time.time() + client / 100) for client in range(4)))
