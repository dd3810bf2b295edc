"""Keeps a slow or absent Redis from holding up a page."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from mirec.store.connection import REDIS_ERRORS

T = TypeVar("T")

_SLICE_SECONDS = 0.003


class RedisUnavailableError(Exception):
    """The page has to do without."""


class RedisGate:
    """After a call fails or runs late, later ones are refused at once, until Redis is heard from again."""

    def __init__(self, deadline: float) -> None:
        self.open = True
        self._deadline = deadline
        self._late: set[asyncio.Task[Any]] = set()

    async def call(self, start: Callable[[], Coroutine[Any, Any, T]], *, allowance: float = 0) -> T:
        """`allowance` is extra time for a large call."""
        if not self.open:
            raise RedisUnavailableError
        task = asyncio.create_task(start())
        await _wait_idly(task, self._deadline + allowance)
        if not task.done():
            # Cancelling would drop the connection. Left alone, its reply also says that Redis is back.
            self.open = False
            self._late.add(task)
            task.add_done_callback(self._ended_late)
            raise RedisUnavailableError
        try:
            return task.result()
        except REDIS_ERRORS as error:
            self.open = False
            raise RedisUnavailableError from error

    def _ended_late(self, task: asyncio.Task[Any]) -> None:
        self._late.discard(task)
        if not task.cancelled() and task.exception() is None:
            self.open = True


async def _wait_idly(task: asyncio.Task[Any], seconds: float) -> None:
    """Only time spent waiting counts. While this worker scores other pages, or is not scheduled at all,
    the reply cannot be read, and that is no fault of Redis."""
    while seconds > 0 and not task.done():
        step = min(seconds, _SLICE_SECONDS)
        wall, cpu = time.perf_counter(), time.thread_time()
        await asyncio.wait([task], timeout=step)
        idle = time.perf_counter() - wall - (time.thread_time() - cpu)
        seconds -= min(max(idle, step / 20), 1.5 * step)
