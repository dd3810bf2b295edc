"""A worker's metrics. Every label is a configured feed or one of our own words, never a caller's text."""

import time
from bisect import bisect_left
from collections import Counter as Tally
from collections import deque
from collections.abc import Sequence
from time import perf_counter
from typing import get_args

from prometheus_client import Counter, Gauge, Histogram

from mirec.store.rankers import LATENCY_EDGES_MS, RankerStatus
from mirec.wire.rank import Degradation

STAGES = ("parse", "features", "queue", "pcr", "car", "session", "log", "reply")


class Stopwatch:
    __slots__ = ("_last", "_started", "laps")

    def __init__(self) -> None:
        self._started = self._last = perf_counter()
        self.laps: dict[str, float] = {}

    def lap(self, stage: str) -> None:
        """Charge the time since the last lap to `stage`."""
        now = perf_counter()
        self.laps[stage] = self.laps.get(stage, 0) + now - self._last
        self._last = now

    @property
    def total(self) -> float:
        return perf_counter() - self._started

    def server_timing(self) -> str:
        laps = [*self.laps.items(), ("total", self.total)]
        return ", ".join([f"{stage};dur={seconds * 1000:.3f}" for stage, seconds in laps])


_EDGES = tuple(edge / 1000 for edge in LATENCY_EDGES_MS)
_STAGE_EDGES = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.1)
_RECENT_SECONDS = 60

_RANK = Histogram("mirec_rank_seconds", "Time to answer an admitted rank request.", ["feed"], buckets=_EDGES)
_STAGE = Histogram("mirec_rank_stage_seconds", "The same by stage.", ["feed", "stage"], buckets=_STAGE_EDGES)
_REQUESTS = Counter("mirec_rank_requests", "Rank requests by outcome.", ["feed", "outcome"])
_DEGRADED = Counter("mirec_degraded_pages", "Pages made without something.", ["feed", "reason"])
_EVENTS = Counter("mirec_events", "Events received, by outcome.", ["feed", "outcome"])
_DROPPED = Counter("mirec_logs_dropped", "Pages or served exposures that were not logged.", ["feed", "kind"])
_MODEL_REFUSED = Gauge(
    "mirec_model_refused",
    "1 while the bundle at the feed's path is refused.",
    ["feed"],
    multiprocess_mode="livemax",
)


class FeedMetrics:
    """Every series exists from the start, so that a first failure shows up as an increase."""

    def __init__(self, feed: str) -> None:
        self._rank = _RANK.labels(feed)
        self._stages = {stage: _STAGE.labels(feed, stage) for stage in STAGES}
        self._requests = {name: _REQUESTS.labels(feed, name) for name in ("ok", "invalid", "shed", "error")}
        self._degraded = {reason: _DEGRADED.labels(feed, reason) for reason in get_args(Degradation)}
        self.events = {name: _EVENTS.labels(feed, name) for name in ("accepted", "rejected", "unavailable")}
        self.dropped = {kind: _DROPPED.labels(feed, kind) for kind in ("pages", "exposures")}
        self.model_refused = _MODEL_REFUSED.labels(feed)
        # Keyed by latency bucket, degradation or "shed". The last tally is still being added to.
        self._recent: deque[tuple[float, Tally[int | str]]] = deque([(time.time(), Tally())])

    def answered(self, watch: Stopwatch, degraded: Sequence[Degradation]) -> None:
        seconds, tally = watch.total, self._recent[-1][1]
        self._requests["ok"].inc()
        self._rank.observe(seconds)
        tally[bisect_left(_EDGES, seconds)] += 1
        for stage, lap in watch.laps.items():
            self._stages[stage].observe(lap)
        for reason in degraded:
            self._degraded[reason].inc()
            tally[reason] += 1

    def refused(self, outcome: str) -> None:
        self._requests[outcome].inc()
        self._recent[-1][1][outcome] += 1

    def status(self, worker: str, *, model: str | None, model_error: str | None) -> RankerStatus:
        now = time.time()
        while len(self._recent) > 1 and self._recent[0][0] < now - _RECENT_SECONDS:
            self._recent.popleft()
        total: Tally[int | str] = Tally()
        for _, tally in self._recent:
            total.update(tally)
        seconds = now - self._recent[0][0]
        self._recent.append((now, Tally()))
        latency_counts = [total[bucket] for bucket in range(len(_EDGES) + 1)]
        degraded = {reason: total[reason] for reason in self._degraded if total[reason]}
        pages, shed = sum(latency_counts), total["shed"]
        return RankerStatus(worker, now, model, model_error, seconds, pages, shed, latency_counts, degraded)
