"""locust users that rank and report like a real client, on a timetable.

locust's own users wait for each reply, so a stall only makes them send less. These keep to a timetable
and time each page from when it was due, so every request that a stall delays counts as slow.
"""

import gc
import os
import time
from collections import Counter
from itertools import count, cycle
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
from loadtest.prebuilt_requests import prepared_visits
from loadtest.verdict import judge
from mirec.wire.rank import RankReply
from simulator.world import World

PLAN = msgspec.json.decode(os.environ.get(PLAN_VARIABLE, "{}"), type=LoadPlan)
WORLD = World()
VISITS = cycle(prepared_visits(WORLD, PLAN))
HEADERS = {"Content-Type": "application/json"} | (
    {"Authorization": f"Bearer {os.environ['MIREC_KEY']}"} if os.environ.get("MIREC_KEY") else {}
)
FEED_PATH = f"/v1/feeds/{quote(PLAN.feed, safe='')}"
# After this long past the end, requests still unanswered are given up.
GRACE_SECONDS = 5


class Run:
    """Shared by all users, each of which takes the next send that is due."""

    def __init__(self) -> None:
        self.starts_at = 0.0
        self.sends = count()
        self.rng = np.random.default_rng()
        self.latencies_ms: list[float] = []
        self.errors: Counter[str] = Counter()
        self.degraded: Counter[str] = Counter()


RUN = Run()


class FeedClient(FastHttpUser):
    network_timeout = connection_timeout = GRACE_SECONDS
    insecure = False

    @task
    def view_a_page(self) -> None:
        offset = next(RUN.sends) / PLAN.rate
        if offset >= PLAN.warm_up_seconds + PLAN.seconds:
            raise StopUser
        visit, due = next(VISITS), RUN.starts_at + offset
        request_id = RUN.rng.bytes(12).hex()
        body = visit.body(request_id)
        gevent.sleep(max(due - time.monotonic(), 0))
        answer = self._post("rank", body)
        if answer is None:
            return
        latency_ms = (time.monotonic() - due) * 1000
        reply = msgspec.json.decode(answer, type=RankReply)
        if offset >= PLAN.warm_up_seconds:
            RUN.latencies_ms.append(latency_ms)
            RUN.degraded.update(reply.degraded)
        self._post("events", visit.events_body(WORLD, RUN.rng, reply))

    def _post(self, route: str, body: bytes) -> bytes | None:
        response: Any = self.client.request(
            "POST", f"{FEED_PATH}/{route}", data=body.decode(), headers=HEADERS
        )
        if response.status_code in (200, 202):
            return bytes(response.content or b"")
        cause = f"HTTP {response.status_code}" if response.status_code else type(response.error).__name__
        RUN.errors[f"{route}: {cause}"] += 1
        return None


@events.test_start.add_listener  # type: ignore[untyped-decorator]
def start_the_timetable(environment: Environment, **_: Any) -> None:
    # The prepared requests are many objects, and a full collection of them would be timed as the server's.
    gc.freeze()
    RUN.starts_at = time.monotonic() + 0.2
    gevent.spawn(_quit_when_done, environment)


def _quit_when_done(environment: Environment) -> None:
    gevent.sleep(PLAN.warm_up_seconds + PLAN.seconds)
    deadline = time.monotonic() + GRACE_SECONDS
    if environment.runner is not None:
        while environment.runner.user_count and time.monotonic() < deadline:
            gevent.sleep(0.1)
        environment.runner.quit()


@events.quitting.add_listener  # type: ignore[untyped-decorator]
def pass_or_fail(environment: Environment, **_: Any) -> None:
    verdict = judge(
        RUN.latencies_ms,
        RUN.errors,
        RUN.degraded,
        rate=PLAN.rate,
        seconds=PLAN.seconds,
        budget_ms=PLAN.budget_ms,
    )
    environment.process_exit_code = 0 if verdict.passed else 1
    if PLAN.verdict_path:
        Path(PLAN.verdict_path).write_bytes(msgspec.json.encode(verdict))
    else:
        print(msgspec.json.encode(verdict).decode())
