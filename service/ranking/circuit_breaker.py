"""Keeps a slow or absent Redis from holding up a page."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from mirec.redis.connection import REDIS_ERRORS

T = TypeVar("T")

_SLICE_SECONDS = 0.003


class RedisUnavailableError(Exception):
    """The page has to do without."""


class CircuitBreaker:
    """After a call fails or runs late, later ones are refused at once, until Redis is heard from again."""

    def __init__(self, deadline: float) -> None:
        self.healthy = True
        self._deadline = deadline
        self._late: set[asyncio.Future[Any]] = set()

    async def call(self, start: Callable[[], Awaitable[T]], *, allowance: float = 0) -> T:
        """`allowance` is extra time for a large call."""
        if not self.healthy:
            raise RedisUnavailableError
        reply = asyncio.ensure_future(start())
        await _IdleWait(reply, self._deadline + allowance).over
        if not reply.done():
            # Left alone, its reply also says that Redis is back.
            self.healthy = False
            self._late.add(reply)
            reply.add_done_callback(self._ended_late)
            raise RedisUnavailableError
        try:
            return reply.result()
        except REDIS_ERRORS as error:
            self.healthy = False
            raise RedisUnavailableError from error

    def _ended_late(self, reply: asyncio.Future[Any]) -> None:
        self._late.discard(reply)
        if not reply.cancelled() and reply.exception() is None:
            self.healthy = True


class _IdleWait:
    """Only time spent waiting counts. While this worker scores other pages, or is not scheduled at all,
    the reply cannot be read, and that is no fault of Redis."""

    def __init__(self, reply: asyncio.Future[Any], seconds: float) -> None:
        self._loop, self._seconds = reply.get_loop(), seconds
        self.over: asyncio.Future[None] = self._loop.create_future()
        reply.add_done_callback(self._end)
        self._wait_a_slice()

    def _wait_a_slice(self) -> None:
        step = min(self._seconds, _SLICE_SECONDS)
        self._timer = self._loop.call_later(step, self._charge, step, _idle_clock())

    def _charge(self, step: float, since: float) -> None:
        self._seconds -= min(max(_idle_clock() - since, step / 20), 1.5 * step)
        if self._seconds > _SLICE_SECONDS / 100:
            self._wait_a_slice()
        else:
            self._end()

    def _end(self, _: object = None) -> None:
        self._timer.cancel()
        if not self.over.done():
            self.over.set_result(None)


def _idle_clock() -> float:
    return time.perf_counter() - time.thread_time()
