"""An open-loop load generator: it sends on a fixed schedule, and times each request from when it was due."""

import asyncio
import math
import selectors
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import httptools
import numpy as np

from loadtest.verdict import percentile

# How long to wait for replies after the last request is sent.
_GRACE_SECONDS = 10
# select() is the only selector with sub-millisecond timers, and it is limited to 1,024 descriptors.
_MAX_CONNECTIONS = 900
_INITIAL_CONNECTIONS = 32

# Maps a request's number to its body, and to an optional function that builds the events' body from the
# reply.
Traffic = Callable[[int], tuple[bytes, Callable[[bytes], bytes] | None]]


@dataclass
class LoadResult:
    """The raw samples of one run."""

    offered: int
    seconds: float
    latencies_ms: list[float] = field(default_factory=list)
    # Failed calls by route and status (0 for a lost connection), and the count of unanswered pages.
    failures: Counter[str] = field(default_factory=Counter)
    degraded: int = 0
    light: int = 0
    stage_ms: dict[str, list[float]] = field(default_factory=dict)

    @property
    def served_rate(self) -> float:
        return len(self.latencies_ms) / self.seconds

    def percentile(self, percent: float) -> float:
        """Return a percentile of all the pages offered. One that was not served is infinitely late."""
        missing = [math.inf] * (self.offered - len(self.latencies_ms))
        return percentile(sorted(self.latencies_ms) + missing, percent)

    def add(self, other: "LoadResult") -> None:
        """Pool another run's samples with these."""
        self.offered += other.offered
        self.seconds += other.seconds
        self.latencies_ms += other.latencies_ms
        self.failures += other.failures
        self.degraded += other.degraded
        self.light += other.light
        for stage, times_ms in other.stage_ms.items():
            self.stage_ms.setdefault(stage, []).extend(times_ms)


class _HttpConnection(asyncio.Protocol):
    """A minimal keep-alive HTTP/1.1 client for one request at a time. httptools calls the `on_*` methods."""

    def __init__(self) -> None:
        self._parser = httptools.HttpResponseParser(self)
        self._reply: asyncio.Future[tuple[int, bytes]] | None = None
        self._body = self.server_timing = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def send(self, method: bytes, path: bytes, body: bytes) -> asyncio.Future[tuple[int, bytes]]:
        """Send a request and return a future of (status, body). A lost connection gives status 0."""
        self._reply = asyncio.get_running_loop().create_future()
        self._body = b""
        self.server_timing = b""
        head = b"%b %b HTTP/1.1\r\nhost: localhost\r\ncontent-length: %d\r\ncontent-type: application/json"
        self.transport.write(head % (method, path, len(body)) + b"\r\n\r\n" + body)
        return self._reply

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_header(self, name: bytes, value: bytes) -> None:
        if name == b"server-timing":
            self.server_timing = value

    def on_body(self, body: bytes) -> None:
        self._body += body

    def on_message_complete(self) -> None:
        self._resolve_reply(self._parser.get_status_code())

    def connection_lost(self, exc: Exception | None) -> None:
        self._resolve_reply(0)

    def _resolve_reply(self, status: int) -> None:
        if self._reply is not None and not self._reply.done():
            self._reply.set_result((status, self._body))


class _LoadGenerator:
    """Sends one schedule of requests over a pool of connections, and fills in a `LoadResult`."""

    def __init__(self, port: int, traffic: Traffic, outcome: LoadResult, pool: int | None) -> None:
        self._port = port
        self._traffic = traffic
        self._outcome = outcome
        self._idle: list[_HttpConnection] = []
        self._connections: list[_HttpConnection] = []
        self._initial_connections = pool or _INITIAL_CONNECTIONS
        self._connection_limit = asyncio.Semaphore(pool or _MAX_CONNECTIONS)

    async def run(self, offsets: list[float], scrape_seconds: float | None) -> None:
        self._idle += await asyncio.gather(*(self._connect() for _ in range(self._initial_connections)))
        await asyncio.sleep(0.1)
        start = time.monotonic()
        scraper = scrape_seconds and asyncio.create_task(self._scrape_loop(scrape_seconds))
        pending: set[asyncio.Task[None]] = set()
        for number, offset in enumerate(offsets):
            body, events_for = self._traffic(number)
            await asyncio.sleep(start + offset - time.monotonic())
            task = asyncio.create_task(self._send_page(start + offset, body, events_for))
            pending.add(task)
            task.add_done_callback(pending.discard)
            await asyncio.sleep(0)
        if pending and (late := (await asyncio.wait(pending, timeout=_GRACE_SECONDS))[1]):
            self._outcome.failures["unanswered"] += len(late)
        # A server that falls behind takes longer than the schedule, which lowers its served rate.
        self._outcome.seconds = max(self._outcome.seconds, time.monotonic() - start)
        if scraper:
            scraper.cancel()
        for connection in self._connections:
            connection.transport.close()

    async def _send_page(self, due: float, body: bytes, events_for: Callable[[bytes], bytes] | None) -> None:
        reply, server_timing = await self._call(b"POST", b"/v1/feeds/home/rank", body)
        if reply is None:
            return
        self._outcome.latencies_ms.append((time.monotonic() - due) * 1000)
        self._outcome.degraded += b'"degraded":["' in reply
        self._outcome.light += b'"scoring":"light"' in reply
        for entry in filter(None, server_timing.decode().split(", ")):
            stage, _, milliseconds = entry.partition(";dur=")
            self._outcome.stage_ms.setdefault(stage, []).append(float(milliseconds))
        if events_for:
            await self._call(b"POST", b"/v1/feeds/home/events", events_for(reply))

    async def _scrape_loop(self, seconds: float) -> None:
        while True:
            await self._call(b"GET", b"/metrics", b"")
            await self._call(b"GET", b"/healthz", b"")
            await asyncio.sleep(seconds)

    async def _call(self, method: bytes, path: bytes, body: bytes) -> tuple[bytes | None, bytes]:
        """Return the response's body and Server-Timing header. A failure is counted and gives no body."""
        async with self._connection_limit:
            while self._idle and self._idle[-1].transport.is_closing():
                self._idle.pop()
            connection = self._idle.pop() if self._idle else await self._connect()
            status, reply = await connection.send(method, path, body)
            self._idle.append(connection)
        if status in (200, 202):
            return reply, connection.server_timing
        self._outcome.failures[f"{path.rpartition(b'/')[2].decode()} {status}"] += 1
        return None, b""

    async def _connect(self) -> _HttpConnection:
        _, connection = await asyncio.get_running_loop().create_connection(
            _HttpConnection, "127.0.0.1", self._port
        )
        self._connections.append(connection)
        return connection


def poisson_schedule(rate: float, seconds: float, rng: np.random.Generator) -> list[float]:
    """Return the send times, in seconds from the start, of a Poisson process with exactly its mean count."""
    return sorted(rng.uniform(0, seconds, round(rate * seconds)).tolist())


def send_load(
    port: int,
    traffic: Traffic,
    offsets: list[float],
    *,
    seconds: float,
    scrape_seconds: float | None = None,
    pool: int | None = None,
) -> LoadResult:
    """Send a request at each offset, in seconds, to the server on a local port.

    pool: a fixed number of connections. Without it, more are opened whenever all are busy.
    """
    outcome = LoadResult(len(offsets), seconds)
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selectors.SelectSelector())) as runner:
        runner.run(_LoadGenerator(port, traffic, outcome, pool).run(offsets, scrape_seconds))
    return outcome
