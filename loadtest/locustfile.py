"""locust users that rank pages and report events like a real client, on a schedule.

locust's usual users wait for each reply, so a stall only makes them send less (coordinated omission). These
follow a schedule and time each page from when it was due, so every request that a stall delays counts as
slow.
"""

import gc
import os
import time
from collections import Counter
from itertools import cycle
from pathlib import Path
from typing import Any
from urllib.parse import quote

import gevent
import msgspec
import numpy as np
from locust import FastHttpUser, events, task
from locust.env import Environment
from locust.exception import StopUser

from loadtest.plan import PLAN_VARIABLE, LoadPlan
from loadtest.prebuilt_requests import prebuild_requests
from loadtest.verdict import judge
from mirec.wire.rank import RankReply
from simulator.world import World

PLAN = msgspec.json.decode(os.environ.get(PLAN_VARIABLE, "{}"), type=LoadPlan)
WORLD = World()
REQUESTS = cycle(prebuild_requests(WORLD, PLAN))
HEADERS = {"Content-Type": "application/json"} | (
    {"Authorization": f"Bearer {os.environ['MIREC_KEY']}"} if os.environ.get("MIREC_KEY") else {}
)
FEED_PATH = f"/v1/feeds/{quote(PLAN.feed, safe='')}"
# The timeout of a request, and how long to wait for replies after the schedule ends.
GRACE_SECONDS = 5


class LoadTestState:
    """The schedule and the results, shared by all users. Each user takes the next request that is due."""

    def __init__(self) -> None:
        self.starts_at = 0.0
        self.rng = np.random.default_rng()
        self.due_times = PLAN.due_times(self.rng)
        self.latencies_ms: list[float] = []
        self.errors: Counter[str] = Counter()
        self.degraded: Counter[str] = Counter()
        self.light_pages = 0


STATE = LoadTestState()


class FeedClient(FastHttpUser):
    """A locust user that requests a page when one is due, and may then report its events."""

    network_timeout = connection_timeout = GRACE_SECONDS
    insecure = False

    @task
    def view_a_page(self) -> None:
        offset = next(STATE.due_times, None)
        if offset is None:
            raise StopUser
        request = next(REQUESTS)
        due = STATE.starts_at + offset
        request_id = STATE.rng.bytes(12).hex()
        body = request.body(request_id)
        gevent.sleep(max(due - time.monotonic(), 0))
        reply_body = self._post("rank", body)
        if reply_body is None:
            return
        latency_ms = (time.monotonic() - due) * 1000
        reply = msgspec.json.decode(reply_body, type=RankReply)
        if offset >= PLAN.warm_up_seconds:
            STATE.latencies_ms.append(latency_ms)
            STATE.degraded.update(reply.degraded)
            STATE.light_pages += reply.scoring == "light"
        if PLAN.whole_path:
            self._post("events", request.events_body(WORLD, STATE.rng, reply))

    def _post(self, route: str, body: bytes) -> bytes | None:
        """Return the response body, or count the error and return None."""
        response: Any = self.client.request(
            "POST", f"{FEED_PATH}/{route}", data=body.decode(), headers=HEADERS
        )
        if response.status_code in (200, 202):
            return bytes(response.content or b"")
        cause = f"HTTP {response.status_code}" if response.status_code else type(response.error).__name__
        STATE.errors[f"{route}: {cause}"] += 1
        return None


@events.test_start.add_listener  # type: ignore[untyped-decorator]
def start_schedule(environment: Environment, **_: Any) -> None:
    # The prebuilt requests are many objects, and a full garbage collection of them would be timed as server
    # latency.
    gc.freeze()
    STATE.starts_at = time.monotonic() + 0.2
    gevent.spawn(_quit_when_done, environment)


def _quit_when_done(environment: Environment) -> None:
    gevent.sleep(PLAN.warm_up_seconds + PLAN.seconds)
    deadline = time.monotonic() + GRACE_SECONDS
    if environment.runner is not None:
        while environment.runner.user_count and time.monotonic() < deadline:
            gevent.sleep(0.1)
        environment.runner.quit()


@events.quitting.add_listener  # type: ignore[untyped-decorator]
def report_verdict(environment: Environment, **_: Any) -> None:
    """Set locust's exit code from the verdict, and write or print the verdict."""
    verdict = judge(
        STATE.latencies_ms,
        STATE.errors,
        STATE.degraded,
        rate=PLAN.rate,
        seconds=PLAN.seconds,
        budget_ms=PLAN.budget_ms,
        light_pages=STATE.light_pages,
    )
    environment.process_exit_code = 0 if verdict.passed else 1
    if PLAN.verdict_path:
        Path(PLAN.verdict_path).write_bytes(msgspec.json.encode(verdict))
    else:
        print(msgspec.json.encode(verdict).decode())
