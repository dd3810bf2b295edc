"""What a load test sends."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct


class LoadPlan(Struct):
    """The parameters of a load test. The locustfile reads them as JSON from the variable `PLAN_VARIABLE`."""

    feed: str = "home"
    # The feed's channels. If empty, the simulator's own are used.
    channels: list[str] = []
    # Pages a second.
    rate: float = 50
    seconds: float = 20
    warm_up_seconds: float = 2
    candidates: int = 300
    # The highest p99 latency that passes.
    budget_ms: float = 20
    # The file to write the verdict to. If None, it is printed.
    verdict_path: str | None = None
    # Whether requests are evenly spaced. Otherwise they come at random, as real ones do.
    even: bool = False
    # Whether pages are counted and logged, and followed by their events. Otherwise they are shadow requests.
    whole_path: bool = False

    @property
    def users(self) -> int:
        """The number of locust users: enough that each has half a second for a page and its events."""
        return max(round(self.rate / 2), 8)

    def due_times(self, rng: np.random.Generator) -> Iterator[float]:
        """Yield when each request is due, in seconds from the start of the warm-up.

        Random arrivals are a Poisson process, given that the warm-up and the measurement each have exactly
        their mean number of requests. A short test then cannot fail for having too few.
        """
        for start, seconds in ((0, self.warm_up_seconds), (self.warm_up_seconds, self.seconds)):
            elapsed = 0.0
            count = round(self.rate * seconds)
            for number in range(count):
                if self.even:
                    elapsed = number / self.rate
                else:
                    # The earliest of the remaining requests, if those are uniform over the remaining time.
                    elapsed += (seconds - elapsed) * rng.beta(1, count - number)
                yield start + elapsed


PLAN_VARIABLE = "MIREC_LOADTEST_PLAN"
