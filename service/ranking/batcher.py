"""Schedules the model scoring of concurrent rank requests in small batches."""

import asyncio
from collections import deque
from collections.abc import Generator
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

# One request's scoring: a generator that yields between steps, never waits for I/O, and returns its result.
ScoringSteps = Generator[None, None, T]

# Batches are small because each extra request, or a large one, delays those ahead of it in the batch.
_MAX_BATCH_REQUESTS = 3
_MAX_BATCH_CANDIDATES = 1000
# Event-loop iterations to yield between batches: enough to send the batch's replies, read new requests, and
# read Redis's responses for both.
_LOOP_ITERATIONS_BETWEEN_BATCHES = 6


class _QueuedRequest(NamedTuple):
    """A request that is waiting to be scored, with the future that receives its result."""

    steps: ScoringSteps[Any]
    candidate_count: int
    result: asyncio.Future[Any]


class ScoringBatcher:
    """Runs queued requests through each scoring step together, while that step's code is in the CPU cache.

    It never waits for a batch to fill. The event loop runs between batches, so that events, health checks and
    load shedding do not wait for the whole queue.
    """

    def __init__(self) -> None:
        self._queue: deque[_QueuedRequest] = deque()
        self._task: asyncio.Task[None] | None = None

    async def run(self, steps: ScoringSteps[T], *, candidate_count: int, is_only_request: bool) -> T:
        """Run `steps` to the end and return their result.

        If the worker has no other request in flight (`is_only_request`), they run at once, without queueing.
        """
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        request = _QueuedRequest(steps, candidate_count, result)
        if is_only_request:
            _run_batch([request])
        else:
            self._queue.append(request)
            if self._task is None or self._task.done():
                self._task = asyncio.create_task(self._drain_queue())
        return await result

    async def _drain_queue(self) -> None:
        while self._queue:
            batch = [self._queue.popleft()]
            candidates_left = _MAX_BATCH_CANDIDATES - batch[0].candidate_count
            while (
                self._queue
                and len(batch) < _MAX_BATCH_REQUESTS
                and self._queue[0].candidate_count <= candidates_left
            ):
                batch.append(self._queue.popleft())
                candidates_left -= batch[-1].candidate_count
            _run_batch(batch)
            for _ in range(_LOOP_ITERATIONS_BETWEEN_BATCHES):
                await asyncio.sleep(0)


def _run_batch(batch: list[_QueuedRequest]) -> None:
    """Advance the requests one step at a time, in rotation, until each has finished or been cancelled."""
    while batch := [request for request in batch if not request.result.done()]:
        for request in batch:
            try:
                next(request.steps)
            except StopIteration as stop:
                request.result.set_result(stop.value)
            # Pass the error to its own request, so that the rest of the batch still finishes.
            except Exception as error:
                request.result.set_exception(error)
