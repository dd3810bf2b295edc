"""Adds up an experiment's tallies, and publishes its report."""

import logging
import time
from collections.abc import Collection, Mapping

from exposure_controller.context import FeedContext
from mirec.experiments.caps import arms_over_caps
from mirec.experiments.report import build_report, extended_history
from mirec.experiments.tally import BUCKETS, Tally
from mirec.settings import FeedSettings
from mirec.store.experiments.controls import read_controls
from mirec.store.experiments.reports import publish_report, read_published_report, renew_expiries
from mirec.store.experiments.tallies import TallyStore
from mirec.wire.completeness import Completeness
from mirec.wire.experiments import ExperimentReport
from mirec.wire.times import iso

logger = logging.getLogger(__name__)

# The pause after a report is this multiple of the time that it took, within these limits in seconds.
_PAUSE_FACTOR = 50
_MIN_PAUSE = 2
_MAX_PAUSE = 30
_RENEW_SECONDS = 60


class Reporter:
    """Publishes one experiment's report. Only the feed's leader should call it."""

    def __init__(self, context: FeedContext, name: str) -> None:
        self._context = context
        self._name = name
        self._renewal_due = 0.0

    async def publish(
        self, feed: FeedSettings, windows: Mapping[str | None, Completeness], partitions: int
    ) -> float:
        """Publish once, and return the seconds until the next time.

        feed: with its live bounds. windows: the open window by arm, and that of the whole feed under None.
        """
        started = time.monotonic()
        store = self._context.store
        experiment = feed.experiments[self._name]
        report = build_report(self._name, feed, await self._read_tallies(experiment.arms, partitions))
        last = await read_published_report(store, self._name)
        controls = await read_controls(store, self._name, experiment)
        now = time.time()
        report.updated_at = iso(now)
        report.coverage = controls.coverage
        for name, arm in report.arms.items():
            arm.history = last.arms[name].history if last and name in last.arms else []
            arm.completeness = windows.get(name)
            if not controls.stopped:
                arm.history = extended_history(arm.history, arm.metrics.get(experiment.metric), now)
        # While it is stopped, only the control is served.
        served = {
            name: arm
            for name, arm in experiment.arms.items()
            if not controls.stopped or name == experiment.control
        }
        report.over_cap = list(arms_over_caps(feed, served, report.arms, windows[None]))
        await publish_report(store, report)
        self._log_new_problems(last, report)
        if started >= self._renewal_due:
            await renew_expiries(store, feed, self._name, partitions)
            self._renewal_due = started + _RENEW_SECONDS
        return min(max(_PAUSE_FACTOR * (time.monotonic() - started), _MIN_PAUSE), _MAX_PAUSE)

    async def _read_tallies(self, arms: Collection[str], partitions: int) -> dict[str, Tally]:
        tallies = {arm: Tally() for arm in arms}
        for partition in range(partitions):
            store = TallyStore(self._context.store, self._name, partition)
            for arm, part in (await store.read(arms, range(BUCKETS))).items():
                tallies[arm].add(part)
        return tallies

    def _log_new_problems(self, last: ExperimentReport | None, report: ExperimentReport) -> None:
        fields = {"feed": self._context.name, "experiment": self._name}
        known = {(each.arm, each.channel, each.is_broken) for each in last.over_cap} if last else set()
        for each in report.over_cap:
            if (each.arm, each.channel, each.is_broken) not in known:
                logger.warning(
                    "an arm is over one of the feed's caps", extra=fields | {"detail": each.detail}
                )
        if report.sample_ratio.mismatch and not (last and last.sample_ratio.mismatch):
            logger.warning("an experiment's sample ratio is mismatched", extra=fields)
