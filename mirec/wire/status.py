"""What operators read about a running feed: the controller's and rankers' health, and shares over time."""

from typing import Literal

from msgspec import Struct, field

from mirec.wire.completeness import Completeness, Loss
from mirec.wire.drift import Drift
from mirec.wire.events import Cause
from mirec.wire.experiments import ExperimentReport
from mirec.wire.feeds import FeedBounds
from mirec.wire.models import LiveLearning, ModelHistory, Retraining

ArchiveLimit = Literal["reserve", "max_size"]


class SetAside(Struct):
    """An invalid event or unreadable entry in an event stream, which was skipped instead of counted.

    `at` is when it was skipped, in ISO 8601. `cause` is a code for programs, and `reason` is for people.
    """

    at: str
    cause: Cause
    reason: str


class EventTotals(Struct):
    """Totals of what the controller has read from the event streams since Redis was last empty.

    - `repeats`: exposures and clicks that were ignored as duplicates.
    - `lost_entries`: stream entries that were removed before they were read. Each held one or more events.
    - `set_aside`: how many events or entries were skipped, by cause.
    - `latest_set_aside`: the latest of those, newest first.
    """

    exposures: int = 0
    repeats: int = 0
    lost_entries: int = 0
    set_aside: dict[Cause, int] = {}
    latest_set_aside: list[SetAside] = []


class ArchiveStatus(Struct):
    """How the archiver stands for disk space.

    - `logged`: the fraction of the sampled pages that it has room to log. Normally 1.
    - `limited_by`: the setting under `[archive]` that holds `logged` below 1, if any.
    - `error`: why its last write failed, if it did.
    """

    logged: float
    limited_by: ArchiveLimit | None
    free_bytes: int
    error: str | None = None


class FeedStatus(Struct):
    """A feed's open window and the health of its controller.

    - `controller`: `running`, `silent` if it has stopped publishing, or `never_seen` if it never has
      published.
    - `controllers`: how many controllers are running.
    - `price_age_seconds`: the time since the last price update, or null if there has been none.
    - `positions`: each channel's exposures in the open window, by slot.
    - `losses`: the recorded losses of data, newest first.
    - `archive`: null while no archiver is running.
    """

    completeness: Completeness
    controller: Literal["running", "silent", "never_seen"]
    controllers: int
    price_age_seconds: float | None
    positions: dict[str, list[int]]
    events: EventTotals
    losses: list[Loss]
    archive: ArchiveStatus | None = None


class Latency(Struct):
    """The time that rank requests take inside the workers, read from a histogram.

    - `budget_ms`: the latency target.
    - `p50_ms`, `p99_ms`: the upper edge of the bucket that holds the percentile, or null beyond the last
      edge.
    - `within_budget`: the fraction of pages that took at most `budget_ms`.
    """

    budget_ms: float
    p50_ms: float | None
    p99_ms: float | None
    within_budget: float


class Rankers(Struct):
    """The figures of all ranker workers together, over the last minute.

    - `shed_per_second`: requests refused because a worker was overloaded.
    - `latency`: null if no pages were served.
    - `degraded`: the fraction of pages that had each flag.
    - `models`: the ids of the bundles in use, with null for workers that have none.
    - `model_errors`: the reasons why workers have refused a bundle.
    - `light`: the fraction of pages that load left to the light scorer alone.
    - `live`: as the worker that knows of the most events has it. Null if none scores with live learning.
    """

    workers: int
    pages_per_second: float
    shed_per_second: float
    latency: Latency | None
    degraded: dict[str, float]
    models: list[str | None]
    model_errors: list[str]
    light: float = 0.0
    live: LiveLearning | None = None


class Overview(Struct):
    """A feed's status, bounds, rankers and models. `now` is the server's clock, in epoch seconds.

    `retraining` is null unless the feed has the `retrain` setting, and `experiment` unless it has one.
    """

    now: float
    status: FeedStatus
    bounds: FeedBounds
    rankers: Rankers
    drift: Drift = field(default_factory=Drift)
    models: ModelHistory = field(default_factory=ModelHistory)
    retraining: Retraining | None = None
    experiment: ExperimentReport | None = None


class SeriesPoint(Struct):
    """Each channel's and group's share and price at one moment.

    `at` is in epoch seconds. `exposures` and `shares` cover the window that was open then, up to that moment.
    """

    at: float
    exposures: int
    shares: dict[str, float]
    prices: dict[str, float]


class Series(Struct):
    """A feed's shares and prices over time, oldest point first."""

    points: list[SeriesPoint]
