"""Sends logged pages to a running mirec at a set rate, and scores the replies against the logged clicks."""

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

from loadtest.replay_requests import logged_events, logged_request
from loadtest.runner import find_feed
from loadtest.verdict import percentile
from mirec import AsyncClient, Event, RankReply, RankRequest, UnavailableError
from mirec.errors import InvalidInputError, MirecError
from mirec.logs.reading import read_pages
from mirec.logs.records import LoggedPage, Shown
from mirec.ranking_metrics import ndcg
from mirec.wire.events import CLICK, EXPOSURE

_READ_BATCH_PAGES = 20
_MAX_IN_FLIGHT = 1000
# Connections for rank requests. The client has one more, for events.
_CONNECTIONS = 8
_MAX_ATTEMPTS = 3
_MAX_FAILURES_IN_A_ROW = 100
_REPORT_INTERVAL_SECONDS = 0.1


@dataclass(frozen=True)
class ReplayOptions:
    """The arguments of `mirec replay`. `rate` is in pages a second."""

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
    """The results of a replay.

    NDCG is the mean over the pages with a logged click. Latency is measured from when each page was due.
    """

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


class _ReplayPage(NamedTuple):
    """A logged page ready to send, with its logged outcomes by item id."""

    request: RankRequest
    outcomes: dict[str, Shown]


def replay(options: ReplayOptions) -> ReplayReport:
    """Send the logs' pages and their events."""
    _check_feed(options)
    return asyncio.run(_ReplaySession(options).run())


def _check_feed(options: ReplayOptions) -> None:
    """Check that the logs hold pages and that the feed has all their channels, before anything is sent."""
    logged = {name for page in options.pages() for name in page.channels}
    if not logged:
        raise InvalidInputError(f"{options.logs} holds no pages")
    _, channels = find_feed(options.url, options.key, options.feed)
    if channels and (missing := sorted(logged - set(channels))):
        raise InvalidInputError(
            f"feed {options.feed!r} lacks channels that the logs have; add {missing[:64]}"
        )


class _ReplaySession:
    """Sends the pages and events of one replay, and collects the results."""

    def __init__(self, options: ReplayOptions) -> None:
        self._options = options
        self._item_ids: set[str] = set()
        self._user_ids: set[str | None] = set()
        self._latencies_ms: list[float] = []
        self._ndcgs: list[float] = []
        self._exposures: Counter[str] = Counter()
        self._actions: Counter[str] = Counter()
        self._degraded: Counter[str] = Counter()
        self._errors: Counter[str] = Counter()
        self._models: dict[str | None, None] = {}
        self._unreported: list[Event] = []
        # Requests wait here rather than in the client's connection pool, whose cost is quadratic in the
        # length of its queue.
        self._connections = asyncio.Semaphore(_CONNECTIONS)
        self._retries = self._failures_in_a_row = 0

    async def run(self) -> ReplayReport:
        async with AsyncClient(self._options.url, self._options.key, connections=_CONNECTIONS + 1) as client:
            done = asyncio.Event()
            reporter = asyncio.create_task(self._report_events_loop(client, done))
            try:
                seconds = await self._send_all(client)
            finally:
                done.set()
                await reporter
        if not self._latencies_ms:
            raise MirecError(f"no page was answered: {self._errors.most_common(1)[0][0]}")
        return self._build_report(seconds)

    async def _send_all(self, client: AsyncClient) -> float:
        """Send each page when it is due, and return the seconds taken.

        This is an open loop: a slow reply delays no other page.
        """
        in_flight: set[asyncio.Task[None]] = set()
        started = 0.0
        sent = 0
        async for page in _read_ahead(self._replay_pages()):
            started = started or time.monotonic()
            due = started + sent / self._options.rate
            sent += 1
            await asyncio.sleep(due - time.monotonic())
            while len(in_flight) >= _MAX_IN_FLIGHT:
                await asyncio.wait(in_flight, return_when=asyncio.FIRST_COMPLETED)
            if self._failures_in_a_row >= _MAX_FAILURES_IN_A_ROW:
                self._errors[f"gave up after {_MAX_FAILURES_IN_A_ROW} failures in a row"] = 1
                break
            task = asyncio.create_task(self._send_page(client, page, due))
            in_flight.add(task)
            task.add_done_callback(in_flight.discard)
        await asyncio.gather(*in_flight)
        return max(time.monotonic() - started, sent / self._options.rate)

    def _replay_pages(self) -> Iterator[_ReplayPage]:
        # Request ids are new on each run. Otherwise a second run's events would be dropped as duplicates.
        run_id = secrets.token_hex(6)
        pages = (page for _ in range(self._options.repeat) for page in self._options.pages())
        for number, page in enumerate(pages):
            self._item_ids.update(page.history.ids, *(channel.ids for channel in page.channels.values()))
            self._user_ids.add(page.user_id)
            request = logged_request(page, f"replay-{run_id}-{number}", self._options.page_size)
            yield _ReplayPage(request, dict(zip(page.shown_ids(), page.shown, strict=True)))

    async def _send_page(self, client: AsyncClient, page: _ReplayPage, due: float) -> None:
        try:
            reply = await self._rank(client, page.request)
        except MirecError as error:
            self._errors[str(error)] += 1
            self._failures_in_a_row += 1
            return
        self._latencies_ms.append((time.monotonic() - due) * 1000)
        self._failures_in_a_row = 0
        self._models[reply.model] = None
        self._degraded.update(reply.degraded)
        self._exposures.update(item.channel for item in reply.items)
        events = list(logged_events(reply, page.outcomes))
        self._actions.update(event.type for event in events)
        self._unreported += events
        if clicked := {item_id for item_id, slot in page.outcomes.items() if CLICK in slot.actions}:
            gains = np.array([item.id in clicked for item in reply.items], dtype=float)
            self._ndcgs.append(ndcg(gains, np.ones(len(clicked))))

    async def _rank(self, client: AsyncClient, request: RankRequest) -> RankReply:
        """Send a rank request, retrying while the server is unavailable."""

        async def attempt() -> RankReply:
            async with self._connections:
                return await client.rank(self._options.feed, request)

        for _ in range(_MAX_ATTEMPTS - 1):
            try:
                return await attempt()
            except UnavailableError as error:
                self._retries += 1
                await asyncio.sleep(error.retry_after or 1)
        return await attempt()

    async def _report_events_loop(self, client: AsyncClient, done: asyncio.Event) -> None:
        """Send queued events in batches until `done` is set and the queue is empty."""
        while self._unreported or not done.is_set():
            await asyncio.sleep(_REPORT_INTERVAL_SECONDS)
            events, self._unreported = self._unreported, []
            try:
                rejected = (await client.report(self._options.feed, events)).rejected
                self._errors.update(f"an event was rejected as {rejection.cause}" for rejection in rejected)
            except MirecError as error:
                self._errors[f"an event was not stored: {error}"] += len(events)

    def _build_report(self, seconds: float) -> ReplayReport:
        ordered = sorted(self._latencies_ms)
        exposures = dict(self._exposures.most_common())
        return ReplayReport(
            pages=len(ordered),
            rate=len(ordered) / seconds,
            items=len(self._item_ids),
            users=len(self._user_ids - {None}),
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


async def _read_ahead(pages: Iterator[_ReplayPage]) -> AsyncIterator[_ReplayPage]:
    """Prefetch pages in a thread, so that reading a file neither delays a page nor counts as its latency."""

    def read() -> asyncio.Task[list[_ReplayPage]]:
        return asyncio.create_task(asyncio.to_thread(lambda: list(islice(pages, _READ_BATCH_PAGES))))

    reading = read()
    while batch := await reading:
        reading = read()
        for page in batch:
            yield page
