"""Renders /metrics from the files of all the server's workers, and from the feeds' status in Redis."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal, get_args

from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from mirec.redis.connection import READ_ERRORS, Client
from mirec.redis.keys import Keys
from mirec.settings import Settings
from mirec.store.bounds import feed_in_force, read_overrides
from mirec.store.experiments.reports import read_current_report
from mirec.store.feed import FeedStore
from mirec.store.status import read_status
from mirec.wire.completeness import LossKind, Status
from mirec.wire.events import Cause
from mirec.wire.experiments import ExperimentReport
from mirec.wire.status import FeedStatus
from mirec.wire.times import epoch_ms
from service.metrics.experiments import experiment_metrics
from service.metrics.files import WorkerTotals
from service.metrics.models import ModelHealth, model_metrics, read_model_health

# The help text of each gauge, keyed by the field of `ChannelCompleteness` that it exports.
_CHANNEL_GAUGES = {
    "exposures": "Exposures in the open window.",
    "share": "Share of the open window's exposures.",
    "projected_share": "Share expected at the window's close.",
    "min_share": "The floor in force.",
    "max_share": "The cap in force.",
    "completeness": "Share over floor, or total over min_total if that is less.",
    "total": "The open window's summed cost, or its exposures.",
    "projected_total": "Total expected at the window's close.",
    "min_total": "The floor on the total.",
    "max_total": "The budget in force.",
    "price": "The dual price; below zero it promotes.",
    "view_rate": "Fraction of served items that are expected to be seen.",
    "view_delay_seconds": "Median time from serving an item until its exposure arrives.",
    "views_overdue": "1 while exposures have stopped, or are far fewer than the view rate predicts.",
}


async def scrape(metrics_files: Sequence[int], redis: Client, settings: Settings) -> Iterator[bytes]:
    """Read Redis, and return the text as lazy pieces, between which the caller can serve other requests.

    metrics_files: each worker's file descriptor.
    """
    return _pieces(metrics_files, await _read_feeds(redis, settings))


@dataclass
class _Family:
    """A Prometheus collector of one metric, so that rendering can pause between metrics."""

    metric: Metric

    def collect(self) -> Iterator[Metric]:
        yield self.metric


@dataclass
class _Feeds:
    """What a scrape reads from Redis, by feed."""

    statuses: dict[str, FeedStatus] = field(default_factory=dict)
    models: dict[str, ModelHealth] = field(default_factory=dict)
    experiments: dict[str, ExperimentReport | None] = field(default_factory=dict)


async def _read_feeds(redis: Client, settings: Settings) -> _Feeds | None:
    """None if any read fails."""
    keys = Keys(settings.namespace)
    feeds = _Feeds()
    try:
        for name, file_settings in settings.feeds.items():
            store = FeedStore(redis, keys, name)
            feed, _ = feed_in_force(file_settings, await read_overrides(store))
            feeds.statuses[name] = await read_status(store, feed, now=time.time())
            feeds.models[name] = await read_model_health(store, feed)
            feeds.experiments[name] = await read_current_report(store, feed)
    except READ_ERRORS:
        return None
    return feeds


def _pieces(metrics_files: Sequence[int], feeds: _Feeds | None) -> Iterator[bytes]:
    totals = WorkerTotals()
    for descriptor in metrics_files:
        totals.add_file(descriptor)
        yield b""
    for metric in chain(totals.metrics(), _feed_metrics(feeds)):
        yield generate_latest(_Family(metric))


def _feed_metrics(feeds: _Feeds | None) -> Iterator[Metric]:
    """`feeds` is None if Redis could not be read."""
    yield GaugeMetricFamily("mirec_redis_up", "1 if Redis answered this scrape.", feeds is not None)
    feeds = feeds or _Feeds()
    yield from _controller_metrics(feeds.statuses)
    yield from _event_metrics(feeds.statuses)
    yield from _bounded_metrics(feeds.statuses, "channel")
    yield from _bounded_metrics(feeds.statuses, "group")
    yield from model_metrics(feeds.models)
    yield from experiment_metrics(feeds.experiments)


def _controller_metrics(statuses: dict[str, FeedStatus]) -> Iterator[Metric]:
    running = GaugeMetricFamily("mirec_controllers", "Controllers that are running.", labels=["feed"])
    lag = GaugeMetricFamily("mirec_lag_seconds", "How far counting is behind.", labels=["feed"])
    age = GaugeMetricFamily("mirec_price_age_seconds", "Time since prices were published.", labels=["feed"])
    last_loss = GaugeMetricFamily(
        "mirec_last_loss_timestamp_seconds", "When Redis last lost data; 0 if never.", labels=["feed", "kind"]
    )
    logged = GaugeMetricFamily(
        "mirec_archive_logged_fraction", "Fraction of sampled pages that can be archived.", labels=["feed"]
    )
    for feed, status in statuses.items():
        if archive := status.archive:
            logged.add_metric([feed], 0 if archive.error else archive.logged)
        running.add_metric([feed], status.controllers)
        lag.add_metric([feed], status.completeness.lag_seconds)
        age.add_metric([feed], float("inf") if status.price_age_seconds is None else status.price_age_seconds)
        for kind in get_args(LossKind):
            latest = next((epoch_ms(loss.at) / 1000 for loss in status.losses if loss.kind == kind), 0)
            last_loss.add_metric([feed, kind], latest)
    yield from (running, lag, age, last_loss, logged)


def _event_metrics(statuses: dict[str, FeedStatus]) -> Iterator[Metric]:
    counted = CounterMetricFamily("mirec_exposures", "Exposures counted.", labels=["feed"])
    repeats = CounterMetricFamily("mirec_repeated_events", "Events recognised as repeats.", labels=["feed"])
    lost = CounterMetricFamily("mirec_lost_entries", "Stream entries removed unread.", labels=["feed"])
    set_aside = CounterMetricFamily(
        "mirec_events_set_aside", "Not counted, by cause.", labels=["feed", "cause"]
    )
    for feed, status in statuses.items():
        counted.add_metric([feed], status.events.exposures)
        repeats.add_metric([feed], status.events.repeats)
        lost.add_metric([feed], status.events.lost_entries)
        for cause in get_args(Cause):
            set_aside.add_metric([feed, cause], status.events.set_aside.get(cause, 0))
    yield from (counted, repeats, lost, set_aside)


def _bounded_metrics(statuses: dict[str, FeedStatus], kind: Literal["channel", "group"]) -> Iterator[Metric]:
    channels = [
        ([feed, name], channel)
        for feed, status in statuses.items()
        for name, channel in getattr(status.completeness, f"{kind}s").items()
    ]
    if kind == "group" and not channels:
        return
    for figure, description in _CHANNEL_GAUGES.items():
        gauge = GaugeMetricFamily(f"mirec_{kind}_{figure}", description, labels=["feed", kind])
        for labels, channel in channels:
            if (value := getattr(channel, figure)) is not None:
                gauge.add_metric(labels, value)
        yield gauge
    gauge = GaugeMetricFamily(
        f"mirec_{kind}_status", f"1 for the {kind}'s present status.", labels=["feed", kind, "status"]
    )
    for labels, channel in channels:
        for status in get_args(Status):
            gauge.add_metric([*labels, status], channel.status == status)
    yield gauge
