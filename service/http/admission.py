"""Refuses work that would only wait, so that admitted requests stay fast."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from service.http.problems import Problem

# A queue that has only just grown too long is a burst, and may grow to this many times the limit.
_BURST_SECONDS = 0.06
_BURST_FACTOR = 10
# Shedding itself shortens the queue, and what follows that so soon is no new burst.
_OVERLOAD_SECONDS = 0.2
_ALWAYS_ADMITTED = 2
_COST_SMOOTHING = 0.05


class OverloadedError(Problem):
    def __init__(self) -> None:
        super().__init__(503, "this worker is overloaded; try again shortly, or add workers")


class Admission:
    """The queue's length is the requests in hand times the CPU that one has lately taken."""

    def __init__(self, max_queue: float) -> None:
        self.in_flight = 0
        self._max_queue = max_queue
        self._cost = 0.002
        self._short_at = self._cpu_mark = 0.0
        self._shed_at = -math.inf

    @contextmanager
    def admitted(self) -> Iterator[None]:
        if self.in_flight == 0:
            self._cpu_mark = time.thread_time()
        self._shed_if_overloaded()
        self.in_flight += 1
        try:
            yield
        finally:
            self.in_flight -= 1
            cpu = time.thread_time()
            # One odd request, such as a cold or huge one, moves the estimate only so far.
            self._cost += _COST_SMOOTHING * (min(cpu - self._cpu_mark, 5 * self._cost) - self._cost)
            self._cpu_mark = cpu

    def _shed_if_overloaded(self) -> None:
        now, queue = time.monotonic(), (self.in_flight + 1) * self._cost
        if self.in_flight < _ALWAYS_ADMITTED or queue <= self._max_queue:
            self._short_at = now
            return
        is_burst = now - self._short_at < _BURST_SECONDS and now - self._shed_at > _OVERLOAD_SECONDS
        if not is_burst or queue > _BURST_FACTOR * self._max_queue:
            self._shed_at = now
            raise OverloadedError
