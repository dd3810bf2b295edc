"""A deadline and a circuit breaker for the Redis calls made while ranking."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from mirec.redis.connection import REDIS_ERRORS, REPLY_ERRORS

T = TypeVar("T")

# How often a waiting call adds up its idle time.
_TICK_SECONDS = 0.003
# A tick counts as at least its length divided by this, so that a worker that is never idle still times out.
_MIN_TICK_DIVISOR = 20
# A tick counts as at most this many times its length, since time spent unscheduled also looks idle.
_MAX_TICK_FACTOR = 1.5


class RedisUnavailableError(Exception):
    """Redis failed or was too slow, or the circuit breaker refused the call. Ranking goes on without it."""


class CircuitBreaker:
    """Stops a slow or unreachable Redis from delaying pages.

    After a call gets no reply by its deadline, later calls fail at once. They resume when a late reply
    arrives, or when `PriceSync` gets one and sets `healthy`. An error reply counts as a reply: a Redis that
    refuses a write, as when it is out of memory, still serves reads.
    """

    def __init__(self, deadline_seconds: float) -> None:
        self.healthy = True
        self._deadline_seconds = deadline_seconds
        self._late_replies: set[asyncio.Future[Any]] = set()

    async def call(self, send: Callable[[], Awaitable[T]], *, extra_seconds: float = 0) -> T:
        """Call `send` and return its result, or raise `RedisUnavailableError`.

        `extra_seconds` extends the deadline for a large call.
        """
        if not self.healthy:
            raise RedisUnavailableError
        reply = asyncio.ensure_future(send())
        await _IdleTimeout(reply, self._deadline_seconds + extra_seconds).finished
        if not reply.done():
            # The call is not cancelled: if its reply arrives later, that shows that Redis has recovered.
            self.healthy = False
            self._late_replies.add(reply)
            reply.add_done_callback(self._on_late_reply)
            raise RedisUnavailableError
        try:
            return reply.result()
        except REDIS_ERRORS as error:
            if not isinstance(error, REPLY_ERRORS):
                self.healthy = False
            raise RedisUnavailableError from error

    def _on_late_reply(self, reply: asyncio.Future[Any]) -> None:
        self._late_replies.discard(reply)
        if not reply.cancelled() and (
            reply.exception() is None or isinstance(reply.exception(), REPLY_ERRORS)
        ):
            self.healthy = True


class _IdleTimeout:
    """Resolves `finished` when `reply` is done or the worker has spent `seconds` waiting idle for it.

    While the worker is scoring other pages, or is not scheduled at all, it cannot read the reply. That delay
    is not caused by Redis, so it should not count towards the deadline.
    """

    def __init__(self, reply: asyncio.Future[Any], seconds: float) -> None:
        self._loop = reply.get_loop()
        self._seconds_left = seconds
        self.finished: asyncio.Future[None] = self._loop.create_future()
        reply.add_done_callback(self._finish)
        self._schedule_tick()

    def _schedule_tick(self) -> None:
        tick_seconds = min(self._seconds_left, _TICK_SECONDS)
        self._timer = self._loop.call_later(tick_seconds, self._on_tick, tick_seconds, _idle_clock())

    def _on_tick(self, tick_seconds: float, idle_at_start: float) -> None:
        idle_seconds = max(_idle_clock() - idle_at_start, tick_seconds / _MIN_TICK_DIVISOR)
        self._seconds_left -= min(idle_seconds, _MAX_TICK_FACTOR * tick_seconds)
        # A remainder under 1% of a tick is not worth another timer.
        if self._seconds_left > _TICK_SECONDS / 100:
            self._schedule_tick()
        else:
            self._finish()

    def _finish(self, _: object = None) -> None:
        self._timer.cancel()
        if not self.finished.done():
            self.finished.set_result(None)


def _idle_clock() -> float:
    """A clock, in seconds, that advances only while this thread is not using the CPU."""
    return time.perf_counter() - time.thread_time()
