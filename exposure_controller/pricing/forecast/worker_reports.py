"""Turns the workers' cumulative reports into what has changed since the last update."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from mirec.allocation.allocator import stale_after
from mirec.allocation.messages import TRACKED_SLOTS, SampledRequest, WorkerReport
from mirec.allocation.usage import UsageFormat
from mirec.arrays import Floats
from mirec.settings import FeedSettings

# At each new report, a worker's load becomes this fraction of itself plus the items newly served.
_LOAD_DECAY = 0.5
# The same for its demand for each channel, which is smaller and so needs a longer memory.
_DEMAND_DECAY = 0.8


class ActiveWorker(NamedTuple):
    """A worker that is still reporting."""

    id: str
    # Its fraction of the recent traffic.
    load: float
    # [constraints]: its recent expected use, had no cap intervened.
    demand: Floats


@dataclass
class ReportDelta:
    """What all workers together have reported since the last update."""

    # Items served, as [channels, TRACKED_SLOTS].
    served: Floats
    # [constraints]: how much each used in `planned_exposures` beyond its planned share.
    excess_over_plan: Floats
    # Expected exposures served while a plan was in force.
    planned_exposures: float = 0.0
    samples: list[SampledRequest] = field(default_factory=list)


@dataclass
class _KnownWorker:
    """A worker's last report, its served counts padded to TRACKED_SLOTS, and its recent traffic."""

    report: WorkerReport
    served: Floats
    demand: Floats
    load: float = 0.0


class WorkerReports:
    """Keeps each worker's last report, to subtract from its next and to divide the caps' headroom."""

    def __init__(self, feed: FeedSettings) -> None:
        self._channels = list(feed.channels)
        self._usage = UsageFormat(feed.usage_keys)
        self._stale_after = stale_after(feed)
        self._known: dict[str, _KnownWorker] = {}
        self._read_at: float | None = None

    def read(self, now: float, reports: Sequence[WorkerReport]) -> ReportDelta:
        """Return what is new in the workers' latest reports.

        A worker whose list of channels differs is ignored. It gets no grant, and enforces the caps on its
        own.
        """
        shape = len(self._channels), TRACKED_SLOTS
        constraints = len(self._channels) + len(self._usage.keys)
        delta = ReportDelta(np.zeros(shape), np.zeros(constraints))
        before = self._known
        self._known = {}
        for report in reports:
            if report.channels == self._channels:
                self._known[report.worker_id] = self._advance(
                    before.get(report.worker_id), self._converted(report), now, delta
                )
        self._read_at = now
        return delta

    def active(self, now: float) -> list[ActiveWorker]:
        """Return the workers that are still reporting. With no traffic, their loads are equal."""
        active = [worker for worker in self._known.values() if now - worker.report.at <= self._stale_after]
        total = sum(worker.load for worker in active)
        return [
            ActiveWorker(
                worker.report.worker_id, worker.load / total if total else 1 / len(active), worker.demand
            )
            for worker in active
        ]

    def _converted(self, report: WorkerReport) -> WorkerReport:
        """Convert the report of a worker whose groups or costs differ. It uses none that it lacks."""
        if report.usage_keys == self._usage.keys:
            return report
        channels = len(self._channels)

        def by_own_keys(values: list[float]) -> list[float]:
            by_key = dict(zip(report.usage_keys, values[channels:], strict=True))
            return values[:channels] + [by_key.get(key, 0.0) for key in self._usage.keys]

        def sample(each: SampledRequest) -> SampledRequest:
            records = self._usage.records_in(each.usage, report.usage_keys, len(each.channels))
            return replace(each, usage=records.tobytes())

        return replace(
            report,
            excess_over_plan=by_own_keys(report.excess_over_plan),
            demand=by_own_keys(report.demand),
            samples=list(map(sample, report.samples)),
        )

    def _advance(
        self, last: _KnownWorker | None, report: WorkerReport, now: float, delta: ReportDelta
    ) -> _KnownWorker:
        """Add what is new in one worker's report to `delta`, and return the worker's new record."""
        if last and last.report.started_at != report.started_at:
            last = None
        if last and report.at <= last.report.at:
            return last
        served = np.zeros_like(delta.served)
        served[:, : len(report.served[0])] = report.served
        if now - report.at <= self._stale_after:
            delta.samples += report.samples
        if last:
            delta.planned_exposures += report.planned_exposures - last.report.planned_exposures
            delta.excess_over_plan += np.subtract(report.excess_over_plan, last.report.excess_over_plan)
        elif report.started_at < (self._read_at or now) - self._stale_after:
            # The worker was serving before this controller read its reports, so its counts are a baseline.
            return _KnownWorker(report, served, np.zeros_like(delta.excess_over_plan))
        newly_served = served - last.served if last else served
        delta.served += newly_served
        demand = np.maximum(np.subtract(report.demand, last.report.demand if last else 0.0), 0)
        load = float(newly_served.sum())
        if last:
            demand += _DEMAND_DECAY * last.demand
            load += _LOAD_DECAY * last.load
        return _KnownWorker(report, served, demand, load)
