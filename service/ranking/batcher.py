"""Decides which requests are scored next."""

import asyncio
from collections import deque
from collections.abc import Generator
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

# Work that yields between its stages, and never waits.
ScoringSteps = Generator[None, None, T]

# Each one more in a group holds up those before it, and so does a large one.
_MAX_REQUESTS, _MAX_CANDIDATES = 3, 1000
# Of the event loop: enough to reply to a group, read what has arrived, and hear from Redis about both.
_PASSES_BETWEEN_GROUPS = 6


class _Waiting(NamedTuple):
    stages: ScoringSteps[Any]
    candidates: int
    result: asyncio.Future[Any]


class ScoringBatcher:
    """Requests that are waiting anyway go through each stage together, while its code is in the CPU's cache.

    Between groups the event loop runs, so that events, health checks and refusals are not held up by all.
    """

    def __init__(self) -> None:
        self._waiting: deque[_Waiting] = deque()
        self._scoring: asyncio.Task[None] | None = None

    async def run(self, stages: ScoringSteps[T], *, candidates: int, alone: bool) -> T:
        """`alone` says that the worker has no other request in hand."""
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        request = _Waiting(stages, candidates, result)
        if alone:
            _run_together([request])
        else:
            self._waiting.append(request)
            if self._scoring is None or self._scoring.done():
                self._scoring = asyncio.create_task(self._score_all())
        return await result

    async def _score_all(self) -> None:
        while self._waiting:
            group = [self._waiting.popleft()]
            room = _MAX_CANDIDATES - group[0].candidates
            while self._waiting and len(group) < _MAX_REQUESTS and self._waiting[0].candidates <= room:
                group.append(self._waiting.popleft())
                room -= group[-1].candidates
            _run_together(group)
            for _ in range(_PASSES_BETWEEN_GROUPS):
                await asyncio.sleep(0)


def _run_together(group: list[_Waiting]) -> None:
    while group := [request for request in group if not request.result.done()]:
        for request in group:
            try:
                next(request.stages)
            except StopIteration as end:
                request.result.set_result(end.value)
            # It is the request's to answer for, and must not strand the others.
            except Exception as error:
                request.result.set_exception(error)
