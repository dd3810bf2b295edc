"""The report that the feed's leader publishes, and how long an experiment's records outlive it."""

from mirec.experiments.caps import arms_over_caps
from mirec.experiments.report import build_report
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call
from mirec.settings import FeedSettings
from mirec.settings.values import DAY_SECONDS
from mirec.store.experiments.controls import read_controls
from mirec.store.experiments.keys import record_name
from mirec.store.experiments.tallies import TallyStore
from mirec.store.feed import FeedStore
from mirec.wire.experiments import ExperimentReport

# How long an experiment's report and tallies are kept once no controller runs it.
KEPT_MS = 90 * DAY_SECONDS * 1000

_REPORT = VersionedCodec("an experiment's report in Redis", ExperimentReport)


async def read_report(store: FeedStore, feed: FeedSettings, name: str) -> ExperimentReport | None:
    """The latest report, with the controls now in force. None for a name that is not known."""
    report = await read_published_report(store, name)
    if name not in feed.experiments:
        if report:
            report.state = "ended"
        return report
    experiment = feed.experiments[name]
    if report is None:
        report = build_report(name, feed, {})
        report.over_cap = list(arms_over_caps(feed, experiment.arms))
    controls = await read_controls(store, name, experiment)
    report.coverage = controls.coverage
    report.state = "stopped" if controls.stopped else "running"
    return report


async def read_current_report(store: FeedStore, feed: FeedSettings) -> ExperimentReport | None:
    """The report of the feed's experiment, if it has one."""
    return None if feed.experiment is None else await read_report(store, feed, feed.experiment)


async def read_published_report(store: FeedStore, name: str) -> ExperimentReport | None:
    stored = await call(store.redis, "GET", store.key(record_name(name, "report")))
    return _REPORT.unpack(stored) if stored else None


async def publish_report(store: FeedStore, report: ExperimentReport) -> None:
    await call(
        store.redis, "SET", store.key(record_name(report.name, "report")), _REPORT.pack(report), "PX", KEPT_MS
    )


async def renew_expiries(store: FeedStore, feed: FeedSettings, name: str, partitions: int) -> None:
    """Put off the expiry of the records that grow, so that they go some time after the experiment does."""
    keys = [
        key
        for partition in range(partitions)
        for arm in feed.experiments[name].arms
        for key in TallyStore(store, name, partition).arm_keys(arm)
    ]
    for key in keys:
        await call(store.redis, "PEXPIRE", key, KEPT_MS)
