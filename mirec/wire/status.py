"""What operators read and change beyond completeness."""

from typing import Literal

from msgspec import Struct

from mirec.wire.completeness import Completeness, Loss
from mirec.wire.events import Cause
from mirec.wire.feeds import FeedBounds


class SeriesPoint(Struct):
    """`at` is epoch seconds. Exposures and shares are those of the window so far."""

    at: float
    exposures: int
    shares: dict[str, float]
    prices: dict[str, float]


class SetAside(Struct):
    """Something in an event stream that was not counted."""

    at: str
    cause: Cause
    reason: str


class EventTotals(Struct):
    """Since Redis last was empty. `lost_entries` left a stream unread, each with one or more events."""

    exposures: int = 0
    repeats: int = 0
    lost_entries: int = 0
    set_aside: dict[Cause, int] = {}
    latest_set_aside: list[SetAside] = []


class FeedStatus(Struct):
    """`positions` holds each channel's exposures in the open window by slot. `losses` are newest first."""

    completeness: Completeness
    controller: Literal["running", "silent", "never_seen"]
    controllers: int
    price_age_seconds: float | None
    positions: dict[str, list[int]]
    events: EventTotals
    losses: list[Loss]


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
