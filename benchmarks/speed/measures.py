"""Measures the latency, CPU time and memory of a server that is already running."""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from benchmarks.speed.cores import stolen_seconds
from benchmarks.speed.open_loop import Arrivals, Traffic, make_schedule, send_load
from benchmarks.speed.servers import RunningServer, cpu_seconds

# The budget for p99 latency.
BUDGET_MS = 20
# The fraction of the offered rate that a server must reach to count as keeping up.
_MIN_SERVED_FRACTION = 0.98


@dataclass
class Measurement:
    """The figures of one run. CPU time is per page served, and includes its events if the traffic has any."""

    offered_rate: float
    served_rate: float
    p50_ms: float
    p99_ms: float
    cpu_ms: float
    all_processes_cpu_ms: float
    memory_mb: float
    # The fraction of the server core's time that the hypervisor gave to others.
    stolen: float
    degraded: int
    failures: dict[str, int]
    # The median time of each stage in the Server-Timing header.
    stage_ms: dict[str, float]

    @property
    def within_budget(self) -> bool:
        """Whether the server kept up, with no failures and a p99 within the budget.

        Failures count because shedding load would keep any p99 low.
        """
        reached_rate = self.served_rate >= _MIN_SERVED_FRACTION * self.offered_rate and not self.failures
        return reached_rate and self.p99_ms <= BUDGET_MS


def measure(
    server: RunningServer,
    traffic: Traffic,
    *,
    rate: float,
    seconds: float,
    arrivals: Arrivals = "even",
    scrape_seconds: float | None = None,
) -> Measurement:
    """Send traffic at `rate` pages a second. With `scrape_seconds`, also scrape metrics at that interval."""
    serving_before = cpu_seconds(server.serving)
    all_before = cpu_seconds(server.all_processes)
    stolen_before = stolen_seconds()
    offsets = make_schedule(rate, seconds, arrivals)
    outcome = send_load(server.port, traffic, offsets, seconds=seconds, scrape_seconds=scrape_seconds)
    pages = max(len(outcome.latencies_ms), 1)
    return Measurement(
        offered_rate=rate,
        served_rate=outcome.served_rate,
        p50_ms=outcome.percentile(50),
        p99_ms=outcome.percentile(99),
        cpu_ms=(cpu_seconds(server.serving) - serving_before) * 1000 / pages,
        all_processes_cpu_ms=(cpu_seconds(server.all_processes) - all_before) * 1000 / pages,
        memory_mb=server.memory_mb(),
        stolen=(stolen_seconds() - stolen_before) / outcome.seconds,
        degraded=outcome.degraded,
        failures=dict(outcome.failures),
        stage_ms={stage: statistics.median(times_ms) for stage, times_ms in outcome.stage_ms.items()},
    )


def sweep(run: Callable[..., Measurement], rates: range) -> Iterator[Measurement]:
    """Measure each rate in order, and stop after two in a row are over the budget."""
    misses = 0
    for rate in rates:
        yield (result := run(rate=rate))
        misses = 0 if result.within_budget else misses + 1
        if misses == 2:
            return


def highest_rate(measurements: list[Measurement]) -> float:
    """Return the highest offered rate that was within the budget, or 0."""
    return max((result.offered_rate for result in measurements if result.within_budget), default=0)
