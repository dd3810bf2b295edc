"""Decides from the raw samples whether a load test passed."""

import math
from collections.abc import Sequence

from msgspec import Struct

# To pass, this fraction of the scheduled requests (rate × duration) must be answered.
_MIN_FRACTION_ANSWERED = 0.95
# With fewer requests, the 99th percentile is just the slowest one.
_MIN_REQUESTS = 100


class Verdict(Struct):
    """The result of a load test. `misses` gives the reasons why it failed."""

    passed: bool
    misses: list[str]
    requests: int
    errors: int
    degraded: dict[str, int]
    rate: float
    p50_ms: float | None
    p99_ms: float | None
    max_ms: float | None
    budget_ms: float
    # The pages that load left to the light scorer alone.
    light_pages: int = 0


def percentile(ordered: Sequence[float], percent: float) -> float:
    """Return the nearest-rank percentile of sorted samples: an observed value, never an interpolated one."""
    return ordered[max(math.ceil(len(ordered) * percent / 100) - 1, 0)]


def judge(
    latencies_ms: Sequence[float],
    errors: dict[str, int],
    degraded: dict[str, int],
    *,
    rate: float,
    seconds: float,
    budget_ms: float,
    light_pages: int = 0,
) -> Verdict:
    """Pass a run if its p99 is within the budget, it had no errors, and enough requests were answered.

    `errors` and `degraded` are counts by cause.
    """
    ordered = sorted(latencies_ms)
    p50, p99, slowest = (percentile(ordered, percent) if ordered else None for percent in (50, 99, 100))
    misses = []
    if p99 is not None and p99 > budget_ms:
        misses.append(f"p99 is {p99:.2f} ms, above the budget of {budget_ms:g} ms")
    if errors:
        misses.append(f"{sum(errors.values())} errors, mostly: {max(errors, key=errors.__getitem__)}")
    needed = max(math.floor(rate * seconds * _MIN_FRACTION_ANSWERED), _MIN_REQUESTS)
    if len(ordered) < needed:
        misses.append(f"too few requests: {len(ordered)} were answered, and {needed} are needed")
    return Verdict(
        passed=not misses,
        misses=misses,
        requests=len(ordered),
        errors=sum(errors.values()),
        degraded=degraded,
        rate=len(ordered) / seconds,
        p50_ms=p50,
        p99_ms=p99,
        max_ms=slowest,
        budget_ms=budget_ms,
        light_pages=light_pages,
    )
