"""Measures the latency, CPU time and memory of servers that are already running."""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.speed.cores import stolen_seconds
from benchmarks.speed.open_loop import LoadResult, Traffic, poisson_schedule, send_load
from benchmarks.speed.servers import RunningServer, cpu_seconds
from loadtest.verdict import percentile

# The budget for p99 latency.
BUDGET_MS = 20
# A turn is quiet if the hypervisor took less than this fraction of the server's core.
_QUIET_STEAL = 0.02


class Case(NamedTuple):
    """A server, the traffic to send to it, and the pages a second."""

    server: RunningServer
    traffic: Traffic
    rate: float
    # If set, metrics are scraped at this interval meanwhile.
    scrape_seconds: float | None = None


class QuietTurns(NamedTuple):
    """The figures of a case's quiet turns alone, which is what a machine that is not shared would give."""

    turns: int
    p99_ms: float
    light: float
    refused: int


@dataclass
class Measurement:
    """The figures of one case. CPU time is per page served, with its events if the traffic has any."""

    offered_rate: float
    served_rate: float
    # Of all pages offered, so infinite if that many were refused.
    p50_ms: float
    p99_ms: float
    served_p99_ms: float
    cpu_ms_by_round: list[float]
    memory_mb: float
    # The fraction of the server core's time that the hypervisor gave to others.
    stolen: float
    # The fraction of the served pages that only the light scorer filled.
    light: float
    degraded: int
    failures: dict[str, int]
    # The median time of each stage in the Server-Timing header.
    stage_ms: dict[str, float]
    quiet: QuietTurns

    @property
    def cpu_ms(self) -> float:
        return statistics.mean(self.cpu_ms_by_round)

    def cpu_ratio(self, baseline: "Measurement") -> tuple[float, float]:
        """Return the CPU time as a multiple of that of a case in the same rounds, and its standard error."""
        ratios = np.divide(self.cpu_ms_by_round, baseline.cpu_ms_by_round)
        return self.cpu_ms / baseline.cpu_ms, float(ratios.std(ddof=1) / np.sqrt(len(ratios)))


def measure(cases: Mapping[str, Case], *, seconds: float, rounds: int = 1) -> dict[str, Measurement]:
    """Give each case `seconds` of Poisson arrivals.

    The cases take turns for `rounds`, so that a change in the machine's speed affects them all alike.
    """
    runs = {name: _PooledRuns(case) for name, case in cases.items()}
    for _ in range(rounds):
        for each in runs.values():
            each.run(seconds / rounds)
    return {name: each.measurement() for name, each in runs.items()}


class _PooledRuns:
    """The samples of all of one case's rounds. Cases with the same rate get the same arrival times."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._rng = np.random.default_rng(0)
        self._result = LoadResult(0, 0)
        self._quiet: list[LoadResult] = []
        self._cpu_ms: list[float] = []
        self._stolen_seconds = 0.0

    def run(self, seconds: float) -> None:
        server, traffic, rate, scrape_seconds = self._case
        cpu_before = cpu_seconds(server.serving)
        stolen_before = stolen_seconds()
        offsets = poisson_schedule(rate, seconds, self._rng)
        result = send_load(server.port, traffic, offsets, seconds=seconds, scrape_seconds=scrape_seconds)
        self._cpu_ms.append(
            (cpu_seconds(server.serving) - cpu_before) * 1000 / max(len(result.latencies_ms), 1)
        )
        stolen = stolen_seconds() - stolen_before
        self._stolen_seconds += stolen
        if stolen < _QUIET_STEAL * result.seconds:
            self._quiet.append(result)
        self._result.add(result)

    def measurement(self) -> Measurement:
        result = self._result
        return Measurement(
            offered_rate=self._case.rate,
            served_rate=result.served_rate,
            p50_ms=result.percentile(50),
            p99_ms=result.percentile(99),
            served_p99_ms=percentile(sorted(result.latencies_ms) or [math.inf], 99),
            cpu_ms_by_round=self._cpu_ms,
            memory_mb=self._case.server.memory_mb(),
            stolen=self._stolen_seconds / result.seconds,
            light=result.light / max(len(result.latencies_ms), 1),
            degraded=result.degraded,
            failures=dict(result.failures),
            stage_ms={stage: statistics.median(times_ms) for stage, times_ms in result.stage_ms.items()},
            quiet=self._quiet_turns(),
        )

    def _quiet_turns(self) -> QuietTurns:
        pooled = LoadResult(0, 0)
        for result in self._quiet:
            pooled.add(result)
        served = len(pooled.latencies_ms)
        p99_ms = pooled.percentile(99) if pooled.offered else math.nan
        return QuietTurns(len(self._quiet), p99_ms, pooled.light / max(served, 1), pooled.offered - served)
