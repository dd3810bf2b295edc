"""The queue of rank requests. As it grows, pages are first scored lightly, and then requests are shed."""

import asyncio
import math
import time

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
# This many requests may be in flight however slow they are.
_ALWAYS_ADMITTED_REQUESTS = 2
# The moving average of CPU time per request: its starting value, and the weight of each new sample.
_INITIAL_CPU_SECONDS = 0.002
_CPU_SMOOTHING = 0.05
# A sample is clipped to this multiple of the average, so that one cold or huge request cannot distort it.
_MAX_SAMPLE_FACTOR = 5


class OverloadedError(Problem):
    """The 503 reply to a request that was shed."""

    def __init__(self) -> None:
        super().__init__(503, "this worker is overloaded; try again shortly, or add workers")


class AdmissionControl:
    """Decides whether a worker accepts a rank request, when it is scored, and whether in full.

    The queue is estimated in seconds, as the number of requests in flight times the recent CPU time per
    request.
    """

    def __init__(self, max_queue_seconds: float) -> None:
        self.in_flight = 0
        self._max_queue_seconds = max_queue_seconds
        self._cpu_per_request = _INITIAL_CPU_SECONDS
        self._last_under_limit_at = self._cpu_time_start = 0.0
        self._last_shed_at = -math.inf
        self._burst_peak_seconds = 0.0
        self._turns = asyncio.Lock()

    @property
    def is_behind(self) -> bool:
        """Whether the last request in the queue would be late if all before it were scored in full."""
        queue_seconds = self.in_flight * self._cpu_per_request
        return (
            self.in_flight > _ALWAYS_ADMITTED_REQUESTS
            and queue_seconds > _LIGHT_ABOVE * self._max_queue_seconds
        )

    async def wait_turn(self) -> None:
        """Wait until the pages ahead have been filled, and the event loop has run since the last of them.

        The loop sends replies and reads sockets only between its iterations. If one iteration filled several
        pages, the first reply, and all events and health checks, would wait for the last.
        """
        if self.in_flight > 1:
            async with self._turns:
                await asyncio.sleep(0)

    def __enter__(self) -> None:
        """Count a request as in flight for the duration of the block, or raise `OverloadedError`."""
        if self.in_flight == 0:
            self._cpu_time_start = time.thread_time()
        self._shed_if_overloaded()
        self.in_flight += 1

    def __exit__(self, *_: object) -> None:
        self.in_flight -= 1
        cpu_time = time.thread_time()
        # The sample is the CPU time used since the worker last finished a request or was last idle.
        sample = min(cpu_time - self._cpu_time_start, _MAX_SAMPLE_FACTOR * self._cpu_per_request)
        self._cpu_per_request += _CPU_SMOOTHING * (sample - self._cpu_per_request)
        self._cpu_time_start = cpu_time

    def _shed_if_overloaded(self) -> None:
        now = time.monotonic()
        queue_seconds = (self.in_flight + 1) * self._cpu_per_request
        if self.in_flight < _ALWAYS_ADMITTED_REQUESTS or queue_seconds <= self._max_queue_seconds:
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
