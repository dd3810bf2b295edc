"""Examples for the OpenAPI schema: one feed, nine hours into its day, soon after raising the `ads` floor."""

from msgspec.structs import replace

from mirec.wire.completeness import ChannelCompleteness, ClosedWindows, Completeness, WindowSpan
from mirec.wire.costs import BoundCost, CostEstimate, ShareChange
from mirec.wire.experiments import ArmReport, ExperimentReport, MetricResult, SampleRatio
from mirec.wire.feeds import (
    Audit,
    AuditEntry,
    Bounds,
    BoundsChange,
    BoundsUpdate,
    ChannelBounds,
    FeedBounds,
    FeedList,
    FeedSummary,
)
from mirec.wire.status import EventTotals, FeedStatus, Latency, Overview, Rankers, Series, SeriesPoint

_NOW = 1797757201.0

FEEDS = FeedList([FeedSummary("home", ["products", "ads"], 10, 86400, "UTC", "viewed", "3f9a1c2e")], True)

CHANGE = BoundsChange(min_share=0.05)
UPDATE = BoundsUpdate({"ads": CHANGE}, revert=["products"])
REVERTED = ChannelBounds(0.03, 0.1, Bounds(0.03, 0.1), [])
BOUNDS = FeedBounds(
    {
        "products": ChannelBounds(0.55, 1, Bounds(0.55, 1), []),
        "ads": replace(REVERTED, min_share=0.05, overridden=["min_share"]),
    },
    conflict=None,
)
AUDIT = Audit(
    [AuditEntry("2026-12-20T08:30:00Z", "admin key 1", "change", "ads", Bounds(0.03, 0.1), Bounds(0.05, 0.1))]
)

COMPLETENESS = Completeness(
    feed="home",
    window=WindowSpan("2026-12-20T00:00:00Z", "2026-12-21T00:00:00Z"),
    updated_at="2026-12-20T09:00:01Z",
    lag_seconds=0.4,
    exposures=120_000,
    channels={
        "products": ChannelCompleteness(114_060, 0.9505, 0.55, 1, 1.728, 0, "on_track", 0.95, 5703, 0.05),
        "ads": ChannelCompleteness(5940, 0.0495, 0.05, 0.1, 0.99, -0.004, "catching_up", 0.05, 297, 0.05),
    },
)
_YESTERDAY = Completeness(
    feed="home",
    window=WindowSpan("2026-12-19T00:00:00Z", "2026-12-20T00:00:00Z"),
    updated_at="2026-12-20T00:00:01Z",
    lag_seconds=0,
    exposures=400_000,
    channels={
        "products": ChannelCompleteness(388_000, 0.97, 0.55, 1, 1.764, 0, "on_track", 0.97, 19_400, 0.05),
        "ads": ChannelCompleteness(12_000, 0.03, 0.03, 0.1, 1, -0.002, "on_track", 0.03, 480, 0.04),
    },
)
WINDOWS = ClosedWindows([_YESTERDAY])

OVERVIEW = Overview(
    now=_NOW,
    status=FeedStatus(
        completeness=COMPLETENESS,
        controller="running",
        controllers=1,
        price_age_seconds=0.4,
        positions={"products": [60_000, 34_060, 20_000], "ads": [900, 2040, 3000]},
        events=EventTotals(exposures=520_000, repeats=12),
        losses=[],
    ),
    bounds=BOUNDS,
    rankers=Rankers(2, 1.5, 0, Latency(20, 4, 7.5, 1), {}, ["3f9a1c2e"], []),
)
SERIES = Series(
    [SeriesPoint(_NOW, 120_000, {"products": 0.9505, "ads": 0.0495}, {"products": 0, "ads": -0.004})]
)

ESTIMATE = CostEstimate(
    feasible=True,
    reason=None,
    sample_size=1500,
    utility_change=-0.006,
    shares={"products": ShareChange(0.97, 0.95), "ads": ShareChange(0.03, 0.05)},
    bound_costs=[BoundCost("products", "min_share", 0.55, 0), BoundCost("ads", "min_share", 0.03, 0.004)],
)
PRESENT_COSTS = replace(
    ESTIMATE, utility_change=0, shares={"products": ShareChange(0.97, 0.97), "ads": ShareChange(0.03, 0.03)}
)

_SHARES = {"products": 0.95, "ads": 0.05}
_LIFT = MetricResult(0.056, 0.12, 0.05, 0.19, 1e-8)
EXPERIMENT = ExperimentReport(
    name="launch",
    control="today",
    metric="click_rate",
    verdict="Arm new is better than today in click rate: +12.0%, between +5.0% and +19.0%.",
    sample_ratio=SampleRatio(0.41, mismatch=False),
    arms={
        "today": ArmReport("fixed", 1, 1240, 9300, 56_000, _SHARES, {"click_rate": MetricResult(0.05)}),
        "new": ArmReport("mirec", 1, 1200, 9000, 54_000, _SHARES, {"click_rate": _LIFT}, "better"),
    },
    coverage=1,
    updated_at="2026-12-20T09:00:00Z",
)
