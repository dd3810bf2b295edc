"""Turns the arms' tallies into an experiment's report."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mirec.arrays import Floats
from mirec.experiments.statistics import (
    ALPHA,
    MIN_UNITS,
    MISMATCH_P,
    Estimate,
    fixed_horizon_p,
    ratio_estimate,
    sample_ratio_p,
    sequential_interval,
)
from mirec.experiments.tally import BUCKETS, MAX_ACTIONS, Tally, count_users
from mirec.settings import FeedSettings
from mirec.settings.experiments import CLICK_RATE, ExperimentSettings
from mirec.wire.events import CLICK, EXPOSURE
from mirec.wire.experiments import ArmReport, ExperimentReport, LiftPoint, MetricResult, Outcome, SampleRatio

# A history keeps at most this many points, spread about evenly over its time.
_MAX_HISTORY_POINTS = 120


def wanted_actions(feed: FeedSettings, experiment: ExperimentSettings) -> set[str]:
    """The actions that are tallied however many others are reported: clicks, and those the settings name."""
    weighted = [*feed.weights, *(action for arm in experiment.arms.values() for action in arm.weights or ())]
    judged_by = [] if experiment.metric == CLICK_RATE else [experiment.metric.rpartition("_")[0]]
    return {CLICK, *weighted, *judged_by} - {EXPOSURE}


def build_report(name: str, feed: FeedSettings, tallies: Mapping[str, Tally]) -> ExperimentReport:
    """The report on these tallies, by arm. It has no history, and nothing that changes live."""
    experiment = feed.experiments[name]
    actions = _reported_actions(tallies.values(), wanted_actions(feed, experiment))
    valued = {
        action for tally in tallies.values() for each in tally.totals.values() for action in each.values
    }
    arms = {arm: _ArmFigures(tallies.get(arm, Tally()), actions, valued) for arm in experiment.arms}
    p = sample_ratio_p(
        [figures.users for figures in arms.values()],
        [arm.weight for arm in experiment.arms.values()],
        [figures.counting_variance for figures in arms.values()],
    )
    sample_ratio = SampleRatio(p, p < MISMATCH_P)
    reports = {arm: _arm_report(arm, arms, feed, experiment, sample_ratio.mismatch) for arm in arms}
    verdict = _verdict(experiment, reports, sample_ratio)
    return ExperimentReport(
        name, experiment.control, experiment.metric, verdict, sample_ratio, reports, experiment.coverage
    )


def extended_history(
    history: Sequence[LiftPoint], result: MetricResult | None, now: float
) -> list[LiftPoint]:
    """The history with the present as its last point, thinned out as it grows."""
    if result is None or result.lift is None:
        return list(history)
    points = list(history)
    # The last point is always the latest, and stays only once it is far enough from the one before it.
    if len(points) > 1 and points[-1].at - points[-2].at < (now - points[0].at) / _MAX_HISTORY_POINTS:
        points.pop()
    if len(points) >= _MAX_HISTORY_POINTS:
        kept = points[:1]
        for point in points:
            if point.at - kept[-1].at >= 2 * (now - points[0].at) / _MAX_HISTORY_POINTS:
                kept.append(point)
        points = kept[: _MAX_HISTORY_POINTS - 1]
    return [*points, LiftPoint(now, result.lift, result.low, result.high)]


def describe_metric(metric: str) -> str:
    """A metric's name as it stands in a sentence."""
    action, _, kind = metric.rpartition("_")
    return "click rate" if metric == CLICK_RATE else f"{action} {kind} per user"


class _ArmFigures:
    """One arm's sums, and its estimate of each metric."""

    def __init__(self, tally: Tally, actions: Sequence[str], valued: set[str]) -> None:
        buckets = list(tally.totals)

        def by_bucket(values: Iterable[float]) -> Floats:
            column = np.zeros(BUCKETS)
            column[buckets] = list(values)
            return column

        totals = tally.totals.values()
        counted = [count_users(tally.users.get(bucket, b"")) for bucket in buckets]
        users = by_bucket(count for count, _ in counted)
        self.users = float(users.sum())
        self.counting_variance = sum(variance for _, variance in counted)
        self.pages = sum(each.pages for each in totals)
        self.exposures: Counter[str] = Counter()
        for each in totals:
            self.exposures.update(each.exposures)
        exposures = by_bucket(sum(each.exposures.values()) for each in totals)
        self.estimates = {
            CLICK_RATE: ratio_estimate(by_bucket(each.counts.get(CLICK, 0) for each in totals), exposures),
            f"{EXPOSURE}_count": ratio_estimate(exposures, users),
        }
        for action in actions:
            counts = by_bucket(each.counts.get(action, 0) for each in totals)
            self.estimates[f"{action}_count"] = ratio_estimate(counts, users)
            if action in valued:
                values = by_bucket(each.values.get(action, 0) for each in totals)
                self.estimates[f"{action}_value"] = ratio_estimate(values, users)


def _reported_actions(tallies: Iterable[Tally], wanted: set[str]) -> list[str]:
    """The wanted actions, and the others that the most buckets have."""
    buckets = Counter(action for tally in tallies for each in tally.totals.values() for action in each.counts)
    return sorted(wanted.union(action for action, _ in buckets.most_common(MAX_ACTIONS)))


def _arm_report(
    name: str,
    arms: Mapping[str, _ArmFigures],
    feed: FeedSettings,
    experiment: ExperimentSettings,
    mismatch: bool,
) -> ArmReport:
    figures = arms[name]
    is_control = name == experiment.control
    # Bonferroni's correction, for comparing several arms with one control.
    alpha = None if mismatch else ALPHA / max(len(arms) - 1, 1)
    metrics = {
        metric: _compare(estimate, None if is_control else arms[experiment.control].estimates[metric], alpha)
        for metric, estimate in figures.estimates.items()
    }
    exposures = figures.exposures.total()
    return ArmReport(
        blend=experiment.arms[name].blend,
        weight=experiment.arms[name].weight,
        users=round(figures.users),
        pages=figures.pages,
        exposures=exposures,
        shares={channel: figures.exposures[channel] / max(exposures, 1) for channel in feed.channels},
        metrics=metrics,
        outcome=None if is_control else "withheld" if mismatch else _outcome(metrics.get(experiment.metric)),
    )


def _compare(arm: Estimate | None, control: Estimate | None, alpha: float | None) -> MetricResult:
    """alpha: None withholds the interval and the p-value."""
    if arm is None or control is None or control.value <= 0:
        return MetricResult(None if arm is None else arm.value)
    result = MetricResult(arm.value, arm.value / control.value - 1)
    if alpha and (interval := sequential_interval(arm, control, alpha)):
        result.low, result.high = interval
        result.p_fixed_horizon = fixed_horizon_p(arm, control)
    return result


def _outcome(result: MetricResult | None) -> Outcome:
    if result is None or result.low is None or result.high is None:
        return "too_early"
    return "better" if result.low > 0 else "worse" if result.high < 0 else "undecided"


def _verdict(experiment: ExperimentSettings, arms: Mapping[str, ArmReport], sample_ratio: SampleRatio) -> str:
    if sample_ratio.mismatch:
        return (
            "No verdict: the arms' users are not in proportion to their weights. Some pages are lost in one "
            "arm, or the arms were changed under the same experiment's name."
        )
    sentences = [_sentence(name, arm, experiment) for name, arm in arms.items() if name != experiment.control]
    return " ".join(sentences) or f"There is no arm to compare with {experiment.control}."


def _sentence(name: str, arm: ArmReport, experiment: ExperimentSettings) -> str:
    metric = describe_metric(experiment.metric)
    control = experiment.control
    if arm.outcome == "too_early":
        return (
            f"Too early to compare {name} with {control}: "
            f"each needs about {MIN_UNITS} users who add to the {metric}."
        )
    result = arm.metrics[experiment.metric]
    figures = f"{result.lift:+.1%}, between {result.low:+.1%} and {result.high:+.1%}"
    if arm.outcome == "undecided":
        return f"No clear difference yet between {name} and {control} in {metric}: {figures}."
    return f"Arm {name} is {arm.outcome} than {control} in {metric}: {figures}."
