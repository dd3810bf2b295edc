"""What the operators' page shows of one feed."""

from msgspec import Struct

from mirec.wire.feeds import FeedBounds
from mirec.wire.operator import FeedStatus, SeriesPoint


class Latency(Struct):
    """Read from a histogram: `p50_ms` and `p99_ms` are upper edges of buckets, null past the last edge."""

    budget_ms: float
    p50_ms: float | None
    p99_ms: float | None
    within_budget: float


class Rankers(Struct):
    """All the workers together, over the last minute. `degraded` is the part of the pages with each flag."""

    workers: int
    pages_per_second: float
    shed_per_second: float
    latency: Latency | None
    degraded: dict[str, float]
    models: list[str | None]
    model_errors: list[str]


class Overview(Struct):
    """`now` is the server's clock, in epoch seconds."""

    now: float
    status: FeedStatus
    bounds: FeedBounds
    rankers: Rankers


class Series(Struct):
    """Oldest first."""

    points: list[SeriesPoint]
