"""The metrics of each feed's model, which are read from Redis at each scrape."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from mirec.settings import FeedSettings
from mirec.store.drift import read_drift
from mirec.store.feed import FeedStore
from mirec.store.rankers import read_ranker_statuses
from mirec.store.retraining import read_retraining
from mirec.wire.drift import Drift
from mirec.wire.models import Retraining


class ModelHealth(NamedTuple):
    """`retraining` is None if the feed is not retrained."""

    drift: Drift
    retraining: Retraining | None


async def read_model_health(store: FeedStore, feed: FeedSettings) -> ModelHealth:
    drift = await read_drift(store, await read_ranker_statuses(store)) if feed.model else Drift()
    return ModelHealth(drift, await read_retraining(store, feed))


def model_metrics(feeds: Mapping[str, ModelHealth]) -> Iterator[Metric]:
    drifted = GaugeMetricFamily("mirec_drifted_features", "Features that have drifted.", labels=["feed"])
    shares = GaugeMetricFamily(
        "mirec_feature_drift",
        "For each feature that has drifted, the share of its values with the problem.",
        labels=["feed", "feature", "problem"],
    )
    click_drift = GaugeMetricFamily(
        "mirec_click_drift", "1 while clicks are far from the model's predictions.", labels=["feed"]
    )
    clicks = GaugeMetricFamily(
        "mirec_sampled_clicks", "Clicks on a sample of the latest items seen.", labels=["feed", "kind"]
    )
    stalled = GaugeMetricFamily(
        "mirec_retraining_stalled",
        "1 if retraining cannot run, or its latest run gave no new model.",
        labels=["feed"],
    )
    for feed, health in feeds.items():
        stalled.add_metric([feed], health.retraining is not None and health.retraining.is_stalled)
        drifted.add_metric([feed], len(health.drift.features))
        for drift in health.drift.features:
            shares.add_metric([feed, drift.feature, drift.problem], drift.share)
        comparison = health.drift.clicks
        click_drift.add_metric([feed], comparison is not None and comparison.drifted)
        if comparison:
            clicks.add_metric([feed, "predicted"], comparison.predicted)
            clicks.add_metric([feed, "observed"], comparison.observed)
    yield from (drifted, shares, click_drift, clicks, stalled)
