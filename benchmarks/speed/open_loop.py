"""Sends requests on a timetable whatever the server does, and times each from when it was due."""

import asyncio
import selectors
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, cast

import httptools
import numpy as np

from loadtest.verdict import percentile

_GIVE_UP_SECONDS = 10
# select() is the only selector with timers finer than a millisecond, and it stops at 1,024 descriptors.
_MAX_CONNECTIONS = 900
_CONNECTIONS_AT_START = 32

# Evenly spaced requests show the time that one takes. At random times they also queue behind each other.
Arrivals = Literal["even", "Poisson"]
# From a request's number to its body, and to a function from the reply to the body of its events.
Traffic = Callable[[int], tuple[bytes, Callable[[bytes], bytes] | None]]


@dataclass
class Outcome:
    offered: int
    seconds: float
    latencies_ms: list[float] = field(default_factory=list)
    # Anything but a page or accepted events, by route and status.
    failures: Counter[str] = field(default_factory=Counter)
    degraded: int = 0
    stage_ms: dict[str, list[float]] = field(default_factory=dict)

    @property
    def served_rate(self) -> float:
        return len(self.latencies_ms) / self.seconds

    def percentile(self, percent: float) -> float:
        return percentile(sorted(self.latencies_ms), percent) if self.latencies_ms else float("inf")


class _Connection(asyncio.Protocol):
    def __init__(self) -> None:
        self._parser = httptools.HttpResponseParser(self)
        self._reply: asyncio.Future[tuple[int, bytes]] | None = None
        self._body = self.timing = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def send(self, method: bytes, path: bytes, body: bytes) -> asyncio.Future[tuple[int, bytes]]:
        self._reply, self._body, self.timing = asyncio.get_running_loop().create_future(), b"", b""
        head = b"%b %b HTTP/1.1\r\nhost: localhost\r\ncontent-length: %d\r\ncontent-type: application/json"
        self.transport.write(head % (method, path, len(body)) + b"\r\n\r\n" + body)
        return self._reply

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_header(self, name: bytes, value: bytes) -> None:
        if name == b"server-timing":
            self.timing = value

    def on_body(self, body: bytes) -> None:
        self._body += body

    def on_message_complete(self) -> None:
        self._answer(self._parser.get_status_code())

    def connection_lost(self, exc: Exception | None) -> None:
        self._answer(0)

    def _answer(self, status: int) -> None:
        if self._reply is not None and not self._reply.done():
            self._reply.set_result((status, self._body))


class _Run:
    def __init__(self, port: int, traffic: Traffic, outcome: Outcome) -> None:
        self._port, self._traffic, self._outcome = port, traffic, outcome
        self._idle: list[_Connection] = []
        self._all: list[_Connection] = []
        self._room = asyncio.Semaphore(_MAX_CONNECTIONS)

    async def run(self, offsets: list[float], scrape_seconds: float | None) -> None:
        self._idle += [await self._connect() for _ in range(_CONNECTIONS_AT_START)]
        await asyncio.sleep(0.1)
        start = time.monotonic()
        scrapes = scrape_seconds and asyncio.create_task(self._keep_scraping(scrape_seconds))
        pending: set[asyncio.Task[None]] = set()
        for number, offset in enumerate(offsets):
            body, events_for = self._traffic(number)
            await asyncio.sleep(start + offset - time.monotonic())
            task = asyncio.create_task(self._visit(start + offset, body, events_for))
            pending.add(task)
            task.add_done_callback(pending.discard)
            await asyncio.sleep(0)
        if pending and (late := (await asyncio.wait(pending, timeout=_GIVE_UP_SECONDS))[1]):
            self._outcome.failures["unanswered"] += len(late)
        # A server that falls behind takes longer than the timetable, and is credited with a lower rate.
        self._outcome.seconds = max(self._outcome.seconds, time.monotonic() - start)
        if scrapes:
            scrapes.cancel()
        for connection in self._all:
            connection.transport.close()

    async def _visit(self, due: float, body: bytes, events_for: Callable[[bytes], bytes] | None) -> None:
        reply, timing = await self._call(b"POST", b"/v1/feeds/home/rank", body)
        if reply is None:
            return
        self._outcome.latencies_ms.append((time.monotonic() - due) * 1000)
        self._outcome.degraded += b'"degraded":["' in reply
        for lap in filter(None, timing.decode().split(", ")):
            stage, _, milliseconds = lap.partition(";dur=")
            self._outcome.stage_ms.setdefault(stage, []).append(float(milliseconds))
        if events_for:
            await self._call(b"POST", b"/v1/feeds/home/events", events_for(reply))

    async def _keep_scraping(self, seconds: float) -> None:
        while True:
            await self._call(b"GET", b"/metrics", b"")
            await self._call(b"GET", b"/healthz", b"")
            await asyncio.sleep(seconds)

    async def _call(self, method: bytes, path: bytes, body: bytes) -> tuple[bytes | None, bytes]:
        async with self._room:
            while self._idle and self._idle[-1].transport.is_closing():
                self._idle.pop()
            connection = self._idle.pop() if self._idle else await self._connect()
            status, reply = await connection.send(method, path, body)
            self._idle.append(connection)
        if status in (200, 202):
            return reply, connection.timing
        self._outcome.failures[f"{path.rpartition(b'/')[2].decode()} {status}"] += 1
        return None, b""

    async def _connect(self) -> _Connection:
        _, connection = await asyncio.get_running_loop().create_connection(
            _Connection, "127.0.0.1", self._port
        )
        self._all.append(connection)
        return connection


def timetable(rate: float, seconds: float, arrivals: Arrivals) -> list[float]:
    count = round(rate * seconds)
    if arrivals == "even":
        return [number / rate for number in range(count)]
    return sorted(np.random.default_rng(0).uniform(0, seconds, count).tolist())


def offer(
    port: int, traffic: Traffic, offsets: list[float], *, seconds: float, scrape_seconds: float | None = None
) -> Outcome:
    outcome = Outcome(len(offsets), seconds)
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selectors.SelectSelector())) as runner:
        runner.run(_Run(port, traffic, outcome).run(offsets, scrape_seconds))
    return outcome
