"""What is new in the rankers' reports."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mirec.allocation.allocator import stale_after
from mirec.allocation.messages import TRACKED_SLOTS, Grant, SampledRequest, WorkerReport
from mirec.arrays import Floats
from mirec.settings import FeedSettings

_LOAD_KEPT = 0.5


class ServedInterval(NamedTuple):
    """What one worker served between two of its reports, as [channels, TRACKED_SLOTS]."""

    since: float
    until: float
    served: Floats


@dataclass
class ReportDelta:
    """All workers together, since the last update."""

    # [channels, TRACKED_SLOTS]
    served: Floats
    # [channels], and the expected exposures that it is out of.
    over_plan: Floats
    under_plan: float = 0.0
    stretches: list[ServedInterval] = field(default_factory=list)
    samples: list[SampledRequest] = field(default_factory=list)


@dataclass
class _KnownWorker:
    report: WorkerReport
    served: Floats
    load: float = 0.0


class WorkerReports:
    def __init__(self, feed: FeedSettings) -> None:
        self._channels, self._silence = list(feed.channels), stale_after(feed)
        self._known: dict[str, _KnownWorker] = {}
        self._read_at: float | None = None

    def read(self, now: float, reports: Sequence[WorkerReport]) -> ReportDelta:
        """A worker that lists other channels is left to hold the caps by itself."""
        news = ReportDelta(np.zeros((len(self._channels), TRACKED_SLOTS)), np.zeros(len(self._channels)))
        before, self._known = self._known, {}
        for report in reports:
            if report.channels == self._channels:
                self._known[report.worker_id] = self._advance(before.get(report.worker_id), report, now, news)
        self._read_at = now
        return news

    def grants(self, now: float) -> dict[str, Grant]:
        """For the workers that are still reporting."""
        heard = {
            name: worker for name, worker in self._known.items() if now - worker.report.at <= self._silence
        }
        total = sum(worker.load for worker in heard.values())
        return {
            name: Grant(worker.report.at, worker.load / total if total else 1 / len(heard))
            for name, worker in heard.items()
        }

    def _advance(
        self, last: _KnownWorker | None, report: WorkerReport, now: float, news: ReportDelta
    ) -> _KnownWorker:
        if last and last.report.started_at != report.started_at:
            last = None
        if last and report.at <= last.report.at:
            return last
        served = np.zeros_like(news.served)
        served[:, : len(report.served[0])] = report.served
        if now - report.at <= self._silence:
            news.samples += report.samples
        if last:
            news.under_plan += report.under_plan - last.report.under_plan
            news.over_plan += np.subtract(report.over_plan, last.report.over_plan)
        elif report.started_at < (self._read_at or now) - self._silence:
            # It was serving before we were listening, so its counts only set a baseline.
            return _KnownWorker(report, served)
        fresh = served - last.served if last else served
        news.served += fresh
        news.stretches.append(ServedInterval(last.report.at if last else report.started_at, report.at, fresh))
        return _KnownWorker(report, served, (_LOAD_KEPT * last.load if last else 0) + float(fresh.sum()))
