"""The measurements, each on servers that are already running."""

import statistics
from dataclasses import dataclass

from benchmarks.speed.open_loop import Traffic, offer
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
    degraded: int
    failures: dict[str, int]
    stage_ms: dict[str, float]

    @property
    def kept_up(self) -> bool:
        return self.served_rate >= _KEPT_UP * self.offered_rate


def measure(
    server: Running, traffic: Traffic, *, rate: float, seconds: float, scrape_seconds: float | None = None
) -> Measure:
    serving, everything = cpu_seconds(server.serving), cpu_seconds(server.everything)
    outcome = offer(server.port, traffic, rate=rate, seconds=seconds, scrape_seconds=scrape_seconds)
    pages = max(len(outcome.latencies_ms), 1)
    return Measure(
        offered_rate=rate,
        served_rate=outcome.served_rate,
        p50_ms=outcome.percentile(50),
        p99_ms=outcome.percentile(99),
        cpu_ms=(cpu_seconds(server.serving) - serving) * 1000 / pages,
        all_processes_cpu_ms=(cpu_seconds(server.everything) - everything) * 1000 / pages,
        memory_mb=server.memory_mb(),
        degraded=outcome.degraded,
        failures=dict(outcome.failures),
        stage_ms={stage: statistics.median(laps) for stage, laps in outcome.stage_ms.items()},
    )


def sweep(server: Running, traffic: Traffic, *, rates: range, seconds: float) -> list[Measure]:
    """Rising rates, up to the second in a row that the server cannot keep up with."""
    measures: list[Measure] = []
    for rate in rates:
        measures.append(measure(server, traffic, rate=rate, seconds=seconds))
        if len(measures) > 1 and not any(each.kept_up for each in measures[-2:]):
            break
    return measures


def capacity(measures: list[Measure]) -> float:
    """Never below the highest rate inside the budget, so twice it is at least as hard a test."""
    return max((each.offered_rate for each in measures if each.kept_up), default=measures[0].offered_rate)
