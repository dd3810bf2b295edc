"""A test client that requests pages, resends their exposures until acknowledged, and counts them itself."""

import itertools
import random
import threading
import time
from collections import Counter
from dataclasses import dataclass

import httpx

from tests.support.waiting import wait_for

FEED = "/v1/feeds/home"
# Ads score best and videos worst, so the cap on one and the floor of the other both bind.
_BEST_SCORE = {"products": 0.7, "videos": 0.3, "ads": 1.0}


@dataclass
class PageRecord:
    """The result of one rank request. `status` is 0 if the connection failed."""

    status: int
    seconds: float
    degraded: list[str]
    channels: list[str]


class TrafficGenerator:
    """Background traffic, sent to the rankers in rotation. Every third batch of events is sent twice."""

    def __init__(self, *rankers, pause=0.02, reports=True):
        self.pages: list[PageRecord] = []
        self.event_statuses: list[int] = []
        self.acknowledged: list[dict] = []
        self._unsent: list[dict] = []
        self._clients = [httpx.Client(base_url=ranker.url, timeout=20, trust_env=False) for ranker in rankers]
        self._pause = pause
        self._reports = reports
        self._random = random.Random(0)
        self._stopping = threading.Event()
        self._threads = [
            threading.Thread(target=loop, daemon=True) for loop in (self._rank_loop, self._report_loop)
        ]
        for thread in self._threads:
            thread.start()

    def stop(self):
        self._join_threads()
        for client in self._clients:
            client.close()

    def _join_threads(self):
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def finish(self):
        """Stop, send the remaining events, and return the acknowledged exposures by channel."""
        self._join_threads()
        wait_for(lambda: self._send_unsent(self._clients[0]))
        return Counter(event["channel"] for event in self.acknowledged)

    def next_pages(self, count=10):
        """Wait for and return `count` pages that were requested after this call began."""
        start = len(self.pages) + 1
        wait_for(lambda: len(self.pages) >= start + count, timeout=60)
        return self.pages[start : start + count]

    def wait_until_flagged(self, *flags):
        wait_for(lambda: all(set(flags) & set(page.degraded) for page in self.next_pages(3)), timeout=30)

    def wait_until_healthy(self):
        wait_for(lambda: not any(page.degraded for page in self.next_pages(3)), timeout=40)
        self.wait_for_event_status(202)

    def wait_for_event_status(self, status):
        start = len(self.event_statuses) + 1
        wait_for(lambda: status in self.event_statuses[start:], timeout=30)

    def _rank_loop(self):
        for client in itertools.cycle(self._clients):
            if self._stopping.wait(self._pause):
                return
            began = time.perf_counter()
            try:
                reply = client.post(f"{FEED}/rank", json=self._request())
            except httpx.TransportError:
                self.pages.append(PageRecord(0, time.perf_counter() - began, [], []))
                continue
            page = reply.json() if reply.status_code == 200 else {"degraded": [], "items": []}
            channels = [item["channel"] for item in page["items"]]
            self.pages.append(
                PageRecord(reply.status_code, time.perf_counter() - began, page["degraded"], channels)
            )
            if self._reports:
                self._unsent += [_exposure(page["request_id"], item) for item in page["items"]]

    def _request(self):
        draw = self._random.random
        channels = {
            name: [{"id": f"{name}{n}", "score": best * draw()} for n in range(12)]
            for name, best in _BEST_SCORE.items()
        }
        return {"user": {"id": f"u{self._random.randrange(5)}"}, "channels": channels}

    def _report_loop(self):
        for batch_number, client in enumerate(itertools.cycle(self._clients)):
            if self._stopping.wait(2 * self._pause):
                return
            self._send_unsent(client, twice=batch_number % 3 == 0)

    def _send_unsent(self, client, twice=False):
        """Send a batch of unacknowledged events, and return whether none remain."""
        batch = self._unsent[:5000]
        statuses = [self._post(client, batch) for _ in range(1 + twice)] if batch else []
        self.event_statuses += statuses
        if 202 in statuses:
            self.acknowledged += batch
            del self._unsent[: len(batch)]
        return not self._unsent

    def _post(self, client, batch):
        """Return the status: 0 if the connection failed, and -503 for a 503 without Retry-After."""
        try:
            reply = client.post(f"{FEED}/events", json={"events": batch})
        except httpx.TransportError:
            return 0
        if reply.status_code == 503 and "retry-after" not in reply.headers:
            return -503
        return reply.status_code


def _exposure(request_id, item):
    slot = {"item_id": item["id"], "channel": item["channel"], "position": item["position"]}
    return {"type": "exposure", "request_id": request_id, **slot, "timestamp": time.time()}
