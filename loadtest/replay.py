"""Sends logged pages to a running mirec at a set rate, and judges what comes back by the log."""

import asyncio
import secrets
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from loadtest.replay_requests import Requests, logged_events
from loadtest.runner import find_feed
from loadtest.verdict import percentile
from mirec import AsyncClient, Client, Event, RankReply, RankRequest, UnavailableError
from mirec.errors import InvalidInputError, MirecError
from mirec.logs.reading import read_pages
from mirec.logs.records import LoggedPage, Shown
from mirec.ranking_metrics import ndcg
from mirec.wire.events import CLICK, EXPOSURE

_PAGES_READ_AT_ONCE = 20
_MAX_IN_FLIGHT = 1000
_CONNECTIONS = 8
_TRIES = 3
_GIVE_UP_AFTER_FAILURES = 100
_REPORT_SECONDS = 0.1


@dataclass(frozen=True)
class ReplayOptions:
    logs: Path
    url: str
    key: str | None
    feed: str
    rate: float
    page_size: int | None = None
    limit: int | None = None
    repeat: int = 1

    def pages(self) -> Iterator[LoggedPage]:
        return islice(read_pages(self.logs), self.limit)


class ReplayReport(Struct):
    """NDCG is over the pages with a logged click. Latency counts from when each page was due."""

    pages: int
    rate: float
    items: int
    users: int
    ndcg_at_10: float | None
    exposures: dict[str, int]
    shares: dict[str, float]
    actions: dict[str, int]
    p50_ms: float
    p99_ms: float
    max_ms: float
    models: list[str | None]
    degraded: dict[str, int]
    retries: int
    errors: int
    error_causes: dict[str, int]


class _Visit(NamedTuple):
    request: RankRequest
    user_id: str | None
    outcomes: dict[str, Shown]


def replay(plan: ReplayOptions) -> ReplayReport:
    requests = Requests()
    _check_feed(plan)
    with Client(plan.url, plan.key) as client:
        requests.upload(client, plan.pages())
    return asyncio.run(_Run(plan, requests).run())


def _check_feed(plan: ReplayOptions) -> None:
    """Before anything is stored or counted."""
    logged = {name for page in plan.pages() for name in page.channels}
    if not logged:
        raise InvalidInputError(f"{plan.logs} holds no pages")
    _, channels = find_feed(plan.url, plan.key, plan.feed)
    if channels and (missing := sorted(logged - set(channels))):
        raise InvalidInputError(f"feed {plan.feed!r} lacks channels that the logs have; add {missing[:64]}")


class _Run:
    def __init__(self, plan: ReplayOptions, requests: Requests) -> None:
        self._plan, self._requests = plan, requests
        self._latencies_ms: list[float] = []
        self._ndcgs: list[float] = []
        self._exposures: Counter[str] = Counter()
        self._actions: Counter[str] = Counter()
        self._degraded: Counter[str] = Counter()
        self._errors: Counter[str] = Counter()
        self._models: dict[str | None, None] = {}
        self._unreported: list[Event] = []
        # Pages wait here rather than in the client's pool, whose work grows with the square of its queue.
        self._connections = asyncio.Semaphore(_CONNECTIONS)
        self._retries = self._failures_in_a_row = 0

    async def run(self) -> ReplayReport:
        async with AsyncClient(self._plan.url, self._plan.key, connections=_CONNECTIONS + 1) as client:
            done = asyncio.Event()
            reporter = asyncio.create_task(self._keep_reporting(client, done))
            try:
                seconds = await self._send_all(client)
            finally:
                done.set()
                await reporter
        if not self._latencies_ms:
            raise MirecError(f"no page was answered: {self._errors.most_common(1)[0][0]}")
        return self._report(seconds)

    async def _send_all(self, client: AsyncClient) -> float:
        """Open loop: a slow reply delays no other page."""
        in_flight: set[asyncio.Task[None]] = set()
        started, sent = 0.0, 0
        async for visit in _read_ahead(self._visits()):
            started = started or time.monotonic()
            due, sent = started + sent / self._plan.rate, sent + 1
            await asyncio.sleep(due - time.monotonic())
            while len(in_flight) >= _MAX_IN_FLIGHT:
                await asyncio.wait(in_flight, return_when=asyncio.FIRST_COMPLETED)
            if self._failures_in_a_row >= _GIVE_UP_AFTER_FAILURES:
                self._errors[f"gave up after {_GIVE_UP_AFTER_FAILURES} failures in a row"] = 1
                break
            task = asyncio.create_task(self._visit(client, visit, due))
            in_flight.add(task)
            task.add_done_callback(in_flight.discard)
        await asyncio.gather(*in_flight)
        return max(time.monotonic() - started, sent / self._plan.rate)

    def _visits(self) -> Iterator[_Visit]:
        # New ids, or a second run's events would be taken for repeats of the first's.
        run = secrets.token_hex(6)
        pages = (page for _ in range(self._plan.repeat) for page in self._plan.pages())
        for number, page in enumerate(pages):
            request = self._requests.request(page, f"replay-{run}-{number}", self._plan.page_size)
            yield _Visit(request, page.user_id, dict(zip(page.shown_ids(), page.shown, strict=True)))

    async def _visit(self, client: AsyncClient, visit: _Visit, due: float) -> None:
        try:
            reply = await self._rank(client, visit.request)
        except MirecError as error:
            self._errors[str(error)] += 1
            self._failures_in_a_row += 1
            return
        self._latencies_ms.append((time.monotonic() - due) * 1000)
        self._failures_in_a_row = 0
        self._models[reply.model] = None
        self._degraded.update(reply.degraded)
        self._exposures.update(item.channel for item in reply.items)
        events = list(logged_events(reply, visit.user_id, visit.outcomes))
        self._actions.update(event.type for event in events)
        self._unreported += events
        if clicked := {item_id for item_id, slot in visit.outcomes.items() if CLICK in slot.actions}:
            gains = np.array([item.id in clicked for item in reply.items], dtype=float)
            self._ndcgs.append(ndcg(gains, np.ones(len(clicked))))

    async def _rank(self, client: AsyncClient, request: RankRequest) -> RankReply:
        async def once() -> RankReply:
            async with self._connections:
                return await client.rank(self._plan.feed, request)

        for _ in range(_TRIES - 1):
            try:
                return await once()
            except UnavailableError as error:
                self._retries += 1
                await asyncio.sleep(error.retry_after or 1)
        return await once()

    async def _keep_reporting(self, client: AsyncClient, done: asyncio.Event) -> None:
        while self._unreported or not done.is_set():
            await asyncio.sleep(_REPORT_SECONDS)
            events, self._unreported = self._unreported, []
            try:
                rejected = (await client.report(self._plan.feed, events)).rejected
                self._errors.update(f"an event was rejected as {bad.cause}" for bad in rejected)
            except MirecError as error:
                self._errors[f"an event was not stored: {error}"] += len(events)

    def _report(self, seconds: float) -> ReplayReport:
        ordered, exposures = sorted(self._latencies_ms), dict(self._exposures.most_common())
        return ReplayReport(
            pages=len(ordered),
            rate=len(ordered) / seconds,
            items=len(self._requests.items.hashes),
            users=len(self._requests.users.hashes),
            ndcg_at_10=float(np.mean(self._ndcgs)) if self._ndcgs else None,
            exposures=exposures,
            shares={channel: count / self._exposures.total() for channel, count in exposures.items()},
            actions={action: count for action, count in self._actions.most_common() if action != EXPOSURE},
            p50_ms=percentile(ordered, 50),
            p99_ms=percentile(ordered, 99),
            max_ms=ordered[-1],
            models=list(self._models),
            degraded=self._degraded,
            retries=self._retries,
            errors=self._errors.total(),
            error_causes=dict(self._errors.most_common(10)),
        )


async def _read_ahead(visits: Iterator[_Visit]) -> AsyncIterator[_Visit]:
    """Reads in a thread, so that loading a file neither delays a page nor counts as its latency."""

    def read() -> asyncio.Task[list[_Visit]]:
        return asyncio.create_task(asyncio.to_thread(lambda: list(islice(visits, _PAGES_READ_AT_ONCE))))

    reading = read()
    while batch := await reading:
        reading = read()
        for visit in batch:
            yield visit
