"""The queue of rank requests. As it grows, pages are first scored lightly, and then requests are shed.

Events, which no user is waiting for, give way to the queue.
"""

import asyncio
import math
import time
from contextlib import suppress

from service.http.problems import Problem

# Pages are scored lightly while the queue is longer than this fraction of its limit.
_LIGHT_ABOVE = 0.5
# A burst may exceed the queue limit: by up to the first factor while it begins, and then, while it drains, by
# as much as it had reached or by the second factor. A stall's queue fits this, and a growing one does not.
_BURST_ONSET_SECONDS = 0.06
_MAX_BURST_FACTOR = 10
_BURST_DRAIN_SECONDS = 0.5
_DRAINING_FACTOR = 2
# No burst is allowed for this long after shedding. Shedding itself shortens the queue, so sustained overload
# would otherwise look like a series of new bursts.
_BURST_COOLDOWN_SECONDS = 0.2
# This many requests may be queued however slow they are.
_ALWAYS_ADMITTED_REQUESTS = 2
# The moving average of CPU time per request: its starting value, and the weight of each new sample.
_INITIAL_CPU_SECONDS = 0.002
_CPU_SMOOTHING = 0.05
# A sample is clipped to this multiple of the average, so that one cold or huge request cannot distort it.
_MAX_SAMPLE_FACTOR = 5
# Other work waits at most this long for the queue to empty, so that an overloaded worker still does it.
_MAX_GIVE_WAY_SECONDS = 0.1
# Event-loop iterations between two pages while a session is being saved. It takes this many for Redis's reply
# to be read, to pass the circuit breaker, and to reach its request, which then replies before the next page.
_ITERATIONS_WHILE_SAVING = 3


class OverloadedError(Problem):
    """The 503 reply to a request that was shed."""

    def __init__(self, detail: str = "this worker is overloaded; try again shortly, or add workers") -> None:
        super().__init__(503, detail)


class AdmissionControl:
    """Decides whether a worker accepts a rank request, when it is scored, and whether in full.

    The queue is estimated in seconds, as the number of requests that wait for their page times the recent CPU
    time per request.
    """

    def __init__(self, max_queue_seconds: float) -> None:
        self.in_flight = 0
        # Those in flight that have their page, and only wait for Redis to save it to their session.
        self.saving = 0
        self._max_queue_seconds = max_queue_seconds
        self._cpu_per_request = _INITIAL_CPU_SECONDS
        self._last_under_limit_at = self._cpu_time_start = 0.0
        self._last_shed_at = -math.inf
        self._burst_peak_seconds = 0.0
        self._turns = asyncio.Lock()
        self._other_turns = asyncio.Lock()
        self._empty = asyncio.Event()

    @property
    def is_behind(self) -> bool:
        """Whether the last request in the queue would be late if all before it were scored in full."""
        queued = self._queued
        return (
            queued > _ALWAYS_ADMITTED_REQUESTS
            and queued * self._cpu_per_request > _LIGHT_ABOVE * self._max_queue_seconds
        )

    @property
    def _queued(self) -> int:
        return self.in_flight - self.saving

    async def wait_turn(self) -> None:
        """Wait until the pages ahead have been filled, and the event loop has run since the last of them.

        The loop sends replies and reads sockets only between its iterations. If one iteration filled several
        pages, the first reply, and all events and health checks, would wait for the last.
        """
        if self.in_flight > 1:
            async with self._turns:
                for _ in range(_ITERATIONS_WHILE_SAVING if self.saving else 1):
                    await asyncio.sleep(0)

    async def give_way(self) -> None:
        """Wait until no rank request is in flight, for a short time at most.

        Callers go on one at a time, so a request that arrives meanwhile does not wait for them all.
        """
        if self.in_flight:
            with suppress(TimeoutError):
                async with asyncio.timeout(_MAX_GIVE_WAY_SECONDS), self._other_turns:
                    await self._empty.wait()

    def __enter__(self) -> None:
        """Count a request as in flight for the duration of the block, or raise `OverloadedError`."""
        if self.in_flight == 0:
            self._cpu_time_start = time.thread_time()
        self._shed_if_overloaded()
        self.in_flight += 1
        self._empty.clear()

    def __exit__(self, *_: object) -> None:
        self.in_flight -= 1
        if self.in_flight == 0:
            self._empty.set()
        cpu_time = time.thread_time()
        # The sample is the CPU time used since the worker last finished a request or was last idle.
        sample = min(cpu_time - self._cpu_time_start, _MAX_SAMPLE_FACTOR * self._cpu_per_request)
        self._cpu_per_request += _CPU_SMOOTHING * (sample - self._cpu_per_request)
        self._cpu_time_start = cpu_time

    def _shed_if_overloaded(self) -> None:
        now = time.monotonic()
        queue_seconds = (self._queued + 1) * self._cpu_per_request
        if self._queued < _ALWAYS_ADMITTED_REQUESTS or queue_seconds <= self._max_queue_seconds:
            self._last_under_limit_at = now
            self._burst_peak_seconds = _DRAINING_FACTOR * self._max_queue_seconds
            return
        burst_age = now - self._last_under_limit_at
        if burst_age < _BURST_ONSET_SECONDS and queue_seconds <= _MAX_BURST_FACTOR * self._max_queue_seconds:
            self._burst_peak_seconds = max(self._burst_peak_seconds, queue_seconds)
        is_burst = (
            queue_seconds <= self._burst_peak_seconds
            and burst_age < _BURST_DRAIN_SECONDS
            and now - self._last_shed_at > _BURST_COOLDOWN_SECONDS
        )
        if not is_burst:
            self._last_shed_at = now
            raise OverloadedError
