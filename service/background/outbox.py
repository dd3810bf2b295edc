"""Logs leave the request path through bounded queues."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from itertools import islice
from typing import Generic, TypeVar

from prometheus_client import Counter

from mirec.redis.connection import REDIS_ERRORS, pause
from mirec.structured_log import FailureLog

T = TypeVar("T")

logger = logging.getLogger(__name__)

_FLUSH_SECONDS = 0.05
_RETRY_SECONDS = 0.25


class Outbox(Generic[T]):
    """A record stays queued until Redis has confirmed it, so `send` must be safe to repeat."""

    def __init__(
        self,
        what: str,
        send: Callable[[list[T]], Awaitable[None]],
        *,
        capacity_bytes: int,
        batch: int,
        dropped: Counter,
    ) -> None:
        self._what, self._send, self._batch, self._dropped = what, send, batch, dropped
        self._free_bytes = capacity_bytes
        self._queue: deque[tuple[T, int]] = deque()
        self._filled = asyncio.Event()
        self._unreported_drops = 0
        self._trouble = FailureLog(logger, f"sending {what} to Redis")

    def add(self, record: T, size_bytes: int) -> None:
        if size_bytes > self._free_bytes:
            self._drop(1)
            return
        self._free_bytes -= size_bytes
        self._queue.append((record, size_bytes))
        self._filled.set()

    async def keep_sending(self) -> None:
        while await self._filled.wait():
            await pause(_FLUSH_SECONDS)
            while not await self._flush():
                await pause(_RETRY_SECONDS)
            self._filled.clear()
            self._report_drops()

    async def close(self, timeout_seconds: float) -> None:
        """Call once `keep_sending` has been cancelled."""
        try:
            async with asyncio.timeout(timeout_seconds):
                while not await self._flush():
                    await pause(_RETRY_SECONDS)
        except TimeoutError:
            self._drop(len(self._queue))
        self._report_drops()

    async def _flush(self) -> bool:
        while self._queue:
            batch = [record for record, _ in islice(self._queue, self._batch)]
            try:
                await self._send(batch)
            except REDIS_ERRORS as error:
                self._trouble.failed(error)
                return False
            self._trouble.succeeded()
            self._free_bytes += sum(self._queue.popleft()[1] for _ in batch)
        return True

    def _drop(self, count: int) -> None:
        self._dropped.inc(count)
        self._unreported_drops += count

    def _report_drops(self) -> None:
        if self._unreported_drops:
            logger.error("%s were dropped", self._what, extra={"count": self._unreported_drops})
            self._unreported_drops = 0
