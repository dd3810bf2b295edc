"""A worker's Prometheus metrics, the recent counts in its heartbeat, and the timing of each rank request.

Every label value is a configured feed name or a fixed string, except for a few names of unknown event fields.
"""

import time
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Mapping
from functools import cache
from time import perf_counter
from typing import get_args

import prometheus_client as prometheus

from mirec.store.rankers import LATENCY_EDGES_MS, RankerStatus
from mirec.wire.models import LiveLearning
from mirec.wire.rank import Degradation, RankReply
from mirec.wire.unknown_fields import UnknownFieldLog

# The stages of a rank request. "light" is embedding and the light scorer, "pcr" is the full model's pointwise
# scoring, and "car" is filling the page, which includes its context-aware re-ranking.
STAGES = ("parse", "features", "queue", "light", "pcr", "car", "session", "log", "reply")

_RANK_BUCKETS_SECONDS = tuple(edge / 1000 for edge in LATENCY_EDGES_MS)
_STAGE_BUCKETS_SECONDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.1)
# The period that a heartbeat's counts cover.
_RECENT_SECONDS = 60

_RANK_LATENCY = prometheus.Histogram(
    "mirec_rank_seconds", "Time to answer an admitted rank request.", ["feed"], buckets=_RANK_BUCKETS_SECONDS
)
_STAGE_LATENCY = prometheus.Histogram(
    "mirec_rank_stage_seconds", "The same by stage.", ["feed", "stage"], buckets=_STAGE_BUCKETS_SECONDS
)
_REQUESTS = prometheus.Counter("mirec_rank_requests", "Rank requests by outcome.", ["feed", "outcome"])
_DEGRADED = prometheus.Counter("mirec_degraded_pages", "Pages made without something.", ["feed", "reason"])
_LIGHT = prometheus.Counter("mirec_light_pages", "Pages for which load left only the light scorer.", ["feed"])
_EVENTS = prometheus.Counter("mirec_events", "Events received, by outcome.", ["feed", "outcome"])
_RATE_LIMITED = prometheus.Counter(
    "mirec_rate_limited_requests", "Reports with a client key that were over the rate limit.", ["feed"]
)
_SKIPPED = prometheus.Counter(
    "mirec_skipped_inputs", "Bad candidates and channels that were left out of pages.", ["feed", "kind"]
)
_UNKNOWN_COSTS = prometheus.Counter(
    "mirec_unknown_costs", "Candidates' costs that were missing, negative or not a number.", ["feed"]
)
_VIEWS_UNCHECKED = prometheus.Counter(
    "mirec_views_unchecked_pages", "Pages that may break max_views, since Redis was away.", ["feed"]
)
_UNKNOWN_FIELDS = prometheus.Counter(
    "mirec_unknown_event_fields", "Fields of events that were ignored, by name.", ["feed", "field"]
)
_DROPPED = prometheus.Counter(
    "mirec_logs_dropped", "Pages, receipts or served exposures that were not logged.", ["feed", "kind"]
)
_MODEL_REFUSED = prometheus.Gauge(
    "mirec_model_refused",
    "1 while the bundle at the feed's path is refused.",
    ["feed"],
    multiprocess_mode="livemax",
)
_LIVE_EVENTS = prometheus.Gauge(
    "mirec_live_events", "Events learned live under the model in use.", ["feed"], multiprocess_mode="livemax"
)
_LIVE_ITEMS = prometheus.Gauge(
    "mirec_live_items", "Items that live learning knows of.", ["feed"], multiprocess_mode="livemax"
)


class Stopwatch:
    """Times the stages of one rank request. `laps` holds the milliseconds spent in each stage."""

    __slots__ = ("_last_lap_at", "_started_at", "laps")

    def __init__(self) -> None:
        self._started_at = self._last_lap_at = perf_counter()
        self.laps: dict[str, float] = {}

    def lap(self, stage: str) -> None:
        """Add the time since the previous lap to `stage`."""
        now = perf_counter()
        self.laps[stage] = self.laps.get(stage, 0) + (now - self._last_lap_at) * 1000
        self._last_lap_at = now

    @property
    def total_seconds(self) -> float:
        return perf_counter() - self._started_at

    @property
    def working_seconds(self) -> float:
        """The time so far, without the stages that mostly wait."""
        return self.total_seconds - (self.laps["features"] + self.laps["queue"]) / 1000

    def server_timing(self) -> bytes:
        """Format the laps and the total as a Server-Timing header value, in milliseconds."""
        return _timing_format(*self.laps) % (*self.laps.values(), self.total_seconds * 1000)


@cache
def _timing_format(*stages: str) -> bytes:
    return ", ".join(f"{stage};dur=%.3f" for stage in (*stages, "total")).encode()


class FeedMetrics:
    """One feed's metrics on one worker.

    Every series is created at start-up, so that Prometheus sees a first failure as an increase.
    """

    def __init__(self, feed: str) -> None:
        self._rank_latency = _RANK_LATENCY.labels(feed)
        self._stage_latency = {stage: _STAGE_LATENCY.labels(feed, stage) for stage in STAGES}
        self._requests = {name: _REQUESTS.labels(feed, name) for name in ("ok", "invalid", "shed", "error")}
        self._degraded = {reason: _DEGRADED.labels(feed, reason) for reason in get_args(Degradation)}
        self._light = _LIGHT.labels(feed)
        self._views_unchecked = _VIEWS_UNCHECKED.labels(feed)
        self.unknown_costs = _UNKNOWN_COSTS.labels(feed)
        self._skipped = {kind: _SKIPPED.labels(feed, kind) for kind in ("candidate", "channel")}
        self._unknown_fields = UnknownFieldLog(feed)
        self._feed = feed
        self.events = {name: _EVENTS.labels(feed, name) for name in ("accepted", "rejected", "unavailable")}
        self.rate_limited = _RATE_LIMITED.labels(feed)
        self.dropped = {kind: _DROPPED.labels(feed, kind) for kind in ("pages", "exposures", "receipts")}
        self.model_refused = _MODEL_REFUSED.labels(feed)
        self._live: LiveLearning | None = None
        # (start time, counts) for each interval between calls to `status`; the last is the current interval.
        # Counts are keyed by latency bucket index, degradation reason, failure outcome, or "light".
        self._recent_counts: deque[tuple[float, Counter[int | str]]] = deque([(time.time(), Counter())])

    def record_success(self, stopwatch: Stopwatch, reply: RankReply) -> None:
        """Count a served page, with its latency and the ways in which it was degraded."""
        seconds = stopwatch.total_seconds
        counts = self._recent_counts[-1][1]
        self._requests["ok"].inc()
        self._rank_latency.observe(seconds)
        counts[bisect_left(_RANK_BUCKETS_SECONDS, seconds)] += 1
        for reason in reply.degraded:
            self._degraded[reason].inc()
            counts[reason] += 1
        if reply.scoring == "light":
            self._light.inc()
            counts["light"] += 1
        if reply.views_unchecked:
            self._views_unchecked.inc()

    def record_stages(self, stopwatch: Stopwatch) -> None:
        """Note how long each stage of a served page took."""
        for stage, milliseconds in stopwatch.laps.items():
            self._stage_latency[stage].observe(milliseconds / 1000)

    def record_failure(self, outcome: str) -> None:
        """Count a rank request that got no page. `outcome` is "invalid", "shed" or "error"."""
        self._requests[outcome].inc()
        self._recent_counts[-1][1][outcome] += 1

    def record_skipped(self, skipped: Mapping[str, int]) -> None:
        """Count what was left out of one request, given as the number of "candidate" and of "channel"."""
        for kind, count in skipped.items():
            self._skipped[kind].inc(count)

    def record_unknown_fields(self, fields: Mapping[str, int]) -> None:
        for name, count in self._unknown_fields.add(fields).items():
            _UNKNOWN_FIELDS.labels(self._feed, name).inc(count)

    def record_live(self, live: LiveLearning | None) -> None:
        """Note the state of live learning that pages are scored with, if any."""
        self._live = live
        _LIVE_EVENTS.labels(self._feed).set(live.events if live else 0)
        _LIVE_ITEMS.labels(self._feed).set(live.items if live else 0)

    def status(self, worker_id: str, *, model: str | None, model_error: str | None) -> RankerStatus:
        """Summarise the last `_RECENT_SECONDS` for the worker's heartbeat, and start a new interval."""
        now = time.time()
        while len(self._recent_counts) > 1 and self._recent_counts[0][0] < now - _RECENT_SECONDS:
            self._recent_counts.popleft()
        total: Counter[int | str] = Counter()
        for _, counts in self._recent_counts:
            total.update(counts)
        seconds = now - self._recent_counts[0][0]
        self._recent_counts.append((now, Counter()))
        latency_counts = [total[bucket] for bucket in range(len(_RANK_BUCKETS_SECONDS) + 1)]
        degraded = {reason: total[reason] for reason in self._degraded if total[reason]}
        pages = sum(latency_counts)
        shed = total["shed"]
        return RankerStatus(
            worker_id,
            now,
            model,
            model_error,
            seconds,
            pages,
            shed,
            latency_counts,
            degraded,
            total["light"],
            self._live,
        )
