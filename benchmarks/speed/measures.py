"""The measurements, each on servers that are already running."""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from benchmarks.speed.cores import stolen_seconds
from benchmarks.speed.open_loop import Arrivals, Traffic, offer, timetable
from benchmarks.speed.servers import Running, cpu_seconds

BUDGET_MS = 20
# The part of the offered rate that must be achieved for a run to count as keeping up.
_KEPT_UP = 0.98


@dataclass
class Measure:
    """CPU is for each page served, with its events if the traffic has them."""

    offered_rate: float
    served_rate: float
    p50_ms: float
    p99_ms: float
    cpu_ms: float
    all_processes_cpu_ms: float
    memory_mb: float
    # The part of the server's core that the hypervisor gave to others.
    stolen: float
    degraded: int
    failures: dict[str, int]
    stage_ms: dict[str, float]

    @property
    def within_budget(self) -> bool:
        """Shedding would keep any p99 low, so nothing may have failed."""
        kept_up = self.served_rate >= _KEPT_UP * self.offered_rate and not self.failures
        return kept_up and self.p99_ms <= BUDGET_MS


def measure(
    server: Running,
    traffic: Traffic,
    *,
    rate: float,
    seconds: float,
    arrivals: Arrivals = "even",
    scrape_seconds: float | None = None,
) -> Measure:
    serving, everything = cpu_seconds(server.serving), cpu_seconds(server.everything)
    stolen = stolen_seconds()
    offsets = timetable(rate, seconds, arrivals)
    outcome = offer(server.port, traffic, offsets, seconds=seconds, scrape_seconds=scrape_seconds)
    pages = max(len(outcome.latencies_ms), 1)
    return Measure(
        offered_rate=rate,
        served_rate=outcome.served_rate,
        p50_ms=outcome.percentile(50),
        p99_ms=outcome.percentile(99),
        cpu_ms=(cpu_seconds(server.serving) - serving) * 1000 / pages,
        all_processes_cpu_ms=(cpu_seconds(server.everything) - everything) * 1000 / pages,
        memory_mb=server.memory_mb(),
        stolen=(stolen_seconds() - stolen) / outcome.seconds,
        degraded=outcome.degraded,
        failures=dict(outcome.failures),
        stage_ms={stage: statistics.median(laps) for stage, laps in outcome.stage_ms.items()},
    )


def sweep(run: Callable[..., Measure], rates: range) -> Iterator[Measure]:
    """Rising rates, up to the second in a row that is over the budget."""
    misses = 0
    for rate in rates:
        yield (result := run(rate=rate))
        misses = 0 if result.within_budget else misses + 1
        if misses == 2:
            return


def highest_rate(measures: list[Measure]) -> float:
    return max((each.offered_rate for each in measures if each.within_budget), default=0)
