"""Turns the workers' cumulative reports into what has changed since the last update."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mirec.allocation.allocator import stale_after
from mirec.allocation.messages import TRACKED_SLOTS, Grant, SampledRequest, WorkerReport
from mirec.arrays import Floats
from mirec.settings import FeedSettings

# At each new report, a worker's load becomes this fraction of itself plus the items newly served.
_LOAD_DECAY = 0.5


class ServedInterval(NamedTuple):
    """The items that one worker served between two of its reports, as [channels, TRACKED_SLOTS]."""

    since: float
    until: float
    served: Floats


@dataclass
class ReportDelta:
    """What all workers together have reported since the last update."""

    # Items served, as [channels, TRACKED_SLOTS].
    served: Floats
    # [channels]: how many of `planned_exposures` each channel had beyond its planned share.
    excess_over_plan: Floats
    # Expected exposures served while a plan was in force.
    planned_exposures: float = 0.0
    intervals: list[ServedInterval] = field(default_factory=list)
    samples: list[SampledRequest] = field(default_factory=list)


@dataclass
class _KnownWorker:
    """A worker's last report, its served counts padded to TRACKED_SLOTS, and its recent traffic."""

    report: WorkerReport
    served: Floats
    load: float = 0.0


class WorkerReports:
    """Keeps each worker's last report, to subtract from its next and to divide the caps' headroom."""

    def __init__(self, feed: FeedSettings) -> None:
        self._channels = list(feed.channels)
        self._stale_after = stale_after(feed)
        self._known: dict[str, _KnownWorker] = {}
        self._read_at: float | None = None

    def read(self, now: float, reports: Sequence[WorkerReport]) -> ReportDelta:
        """Return what is new in the workers' latest reports.

        A worker whose list of channels differs is ignored. It gets no grant, and enforces the caps on its
        own.
        """
        delta = ReportDelta(np.zeros((len(self._channels), TRACKED_SLOTS)), np.zeros(len(self._channels)))
        before = self._known
        self._known = {}
        for report in reports:
            if report.channels == self._channels:
                self._known[report.worker_id] = self._advance(
                    before.get(report.worker_id), report, now, delta
                )
        self._read_at = now
        return delta

    def grants(self, now: float) -> dict[str, Grant]:
        """Return a grant for each worker that is still reporting, by worker id.

        A grant's load is the worker's load / the sum of their loads, or an equal part if there is no traffic.
        """
        active = {
            name: worker
            for name, worker in self._known.items()
            if now - worker.report.at <= self._stale_after
        }
        total = sum(worker.load for worker in active.values())
        return {
            name: Grant(worker.report.at, worker.load / total if total else 1 / len(active))
            for name, worker in active.items()
        }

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
            return _KnownWorker(report, served)
        newly_served = served - last.served if last else served
        delta.served += newly_served
        delta.intervals.append(
            ServedInterval(last.report.at if last else report.started_at, report.at, newly_served)
        )
        return _KnownWorker(
            report, served, (_LOAD_DECAY * last.load if last else 0) + float(newly_served.sum())
        )
