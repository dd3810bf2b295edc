"""Bounded queues that send page logs and receipts to Redis in the background."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from itertools import islice
from typing import Generic, TypeVar

from prometheus_client import Counter

from mirec.redis.connection import REDIS_ERRORS, pause
from mirec.structured_log import FailureLog

T = TypeVar("T")

logger = logging.getLogger(__name__)

# The wait after a first record arrives, so that more can join its batch.
_FLUSH_DELAY_SECONDS = 0.1
_RETRY_SECONDS = 0.25


class Outbox(Generic[T]):
    """A queue of records, bounded in bytes, that is sent to Redis in batches.

    A record stays queued until Redis has confirmed it, so `send` must be idempotent. `count` says how much a
    dropped record adds to the `dropped` counter.
    """

    def __init__(
        self,
        description: str,
        send: Callable[[list[T]], Awaitable[None]],
        *,
        capacity_bytes: int,
        batch_size: int,
        dropped: Counter,
        count: Callable[[T], int] = lambda _: 1,
    ) -> None:
        self._description = description
        self._send = send
        self._batch_size = batch_size
        self._dropped_counter = dropped
        self._count = count
        self._free_bytes = capacity_bytes
        # Each record with its size in bytes.
        self._queue: deque[tuple[T, int]] = deque()
        self._has_records = asyncio.Event()
        self._sending = asyncio.Lock()
        self._unreported_drops = 0
        self._failures = FailureLog(logger, f"sending {description} to Redis")

    def queued(self) -> Iterator[T]:
        return (record for record, _ in self._queue)

    def has_room(self, size_bytes: int) -> bool:
        return size_bytes <= self._free_bytes

    def add(self, record: T, size_bytes: int) -> None:
        """Queue a record. If the queue is full, drop the record and count it."""
        if not self.has_room(size_bytes):
            self._drop([record])
            return
        self._free_bytes -= size_bytes
        self._queue.append((record, size_bytes))
        self._has_records.set()

    async def run(self) -> None:
        """Send records as they arrive, retrying while Redis fails, until cancelled."""
        while await self._has_records.wait():
            await pause(_FLUSH_DELAY_SECONDS)
            while not await self._flush():
                await pause(_RETRY_SECONDS)
            self._has_records.clear()
            self._report_drops()

    async def close(self, timeout_seconds: float) -> None:
        """Send the remaining records, and count as dropped any that are still queued at the timeout.

        Call this after `run` has been cancelled.
        """
        try:
            async with asyncio.timeout(timeout_seconds):
                while not await self._flush():
                    await pause(_RETRY_SECONDS)
        except TimeoutError:
            self._drop(list(self.queued()))
        self._report_drops()

    async def send_now(self) -> bool:
        """Send what is queued without waiting for more. Return False, at once, if Redis is failing."""
        if self._failures.active:
            return False
        async with self._sending:
            return not self._failures.active and await self._send_batches(len(self._queue))

    async def _flush(self) -> bool:
        """Send batches until the queue is empty. Return False if Redis fails first."""
        while self._queue:
            async with self._sending:
                if not await self._send_batches(len(self._queue)):
                    return False
        return True

    async def _send_batches(self, records: int) -> bool:
        for start in range(0, records, self._batch_size):
            batch = [record for record, _ in islice(self._queue, min(self._batch_size, records - start))]
            try:
                await self._send(batch)
            except REDIS_ERRORS as error:
                self._failures.failed(error)
                return False
            self._failures.succeeded()
            self._free_bytes += sum(self._queue.popleft()[1] for _ in batch)
        return True

    def _drop(self, records: list[T]) -> None:
        self._dropped_counter.inc(sum(map(self._count, records)))
        self._unreported_drops += len(records)

    def _report_drops(self) -> None:
        if self._unreported_drops:
            logger.error("%s were dropped", self._description, extra={"count": self._unreported_drops})
            self._unreported_drops = 0
