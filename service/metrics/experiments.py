"""The metrics of each feed's experiment, which are read from Redis at each scrape."""

from collections.abc import Iterator, Mapping

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from mirec.wire.experiments import ExperimentReport


def experiment_metrics(reports: Mapping[str, ExperimentReport | None]) -> Iterator[Metric]:
    """reports: by feed, with None for one that has no experiment."""
    users = GaugeMetricFamily(
        "mirec_experiment_users", "Users who have had a page.", labels=["feed", "experiment", "arm"]
    )
    mismatch = GaugeMetricFamily(
        "mirec_experiment_mismatch",
        "1 while the arms' users are out of proportion to their weights.",
        labels=["feed"],
    )
    over_cap = GaugeMetricFamily(
        "mirec_experiment_caps_exceeded",
        "Caps of the feed that fixed or incumbent arms exceed.",
        labels=["feed"],
    )
    for feed, report in reports.items():
        mismatch.add_metric([feed], report is not None and report.sample_ratio.mismatch)
        over_cap.add_metric([feed], len({each.channel for each in report.over_cap}) if report else 0)
        if report:
            for name, arm in report.arms.items():
                users.add_metric([feed, report.name, name], arm.users)
    yield from (users, mismatch, over_cap)
