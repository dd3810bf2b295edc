"""Finds the settings of a feed that can have no effect, since something that they need is not set."""

import re
from collections.abc import Iterator

from mirec.settings import FeedSettings
from mirec.settings.experiments import CLICK_RATE
from mirec.settings.values import Section
from mirec.wire.events import CLICK, EXPOSURE

_NEEDS_MODEL = "has no effect without a model: set model or retrain, or remove it"


def idle_settings(name: str, feed: FeedSettings) -> Iterator[str]:
    """Yield a line for each, which starts with the setting's key."""
    for key, reason in (*_of_model(feed), *_of_weights(feed), *_of_experiment(feed), *_of_periods(feed)):
        yield f"feeds.{name}.{key} {reason}"


def _changed(section: Section, *keys: str) -> list[str]:
    return [key for key in keys if getattr(section, key) != type(section).model_fields[key].default]


def _arm_key(feed: FeedSettings, arm: str, key: str) -> str:
    return f"experiments.{feed.experiment}.arms.{arm}.{key}"


def _of_model(feed: FeedSettings) -> Iterator[tuple[str, str]]:
    if not feed.retrain:
        for key in _changed(feed, "retrain_min_pages", "retrain_min_actions", "retrain_window"):
            yield key, "has no effect without retrain"
    if not (feed.model or feed.arms_with_own_model):
        for key in _changed(feed, "explore", "live_half_life", "shortlist_per_slot"):
            yield key, _NEEDS_MODEL
        if feed.learn_live and "learn_live" in feed.model_fields_set:
            yield "learn_live", _NEEDS_MODEL
    elif not feed.learn_live and _changed(feed, "live_half_life"):
        yield "live_half_life", "has no effect without learn_live"


def _of_weights(feed: FeedSettings) -> Iterator[tuple[str, str]]:
    # An experiment's report has a row for each of the feed's weighted actions, with or without a model.
    if not (feed.model or feed.experiment) and _changed(feed, "weights"):
        yield "weights", _NEEDS_MODEL
    tables = {"weights": feed.weights}
    for name, arm in feed.arms.items():
        if arm.weights is not None:
            tables[_arm_key(feed, name, "weights")] = arm.weights
            if not (arm.model or feed.model):
                yield _arm_key(feed, name, "weights"), _NEEDS_MODEL
    for key, weights in tables.items():
        if weights.get(EXPOSURE):
            yield f"{key}.{EXPOSURE}", "has no effect, since an exposure is not an action"
        elif not any(weights.values()):
            yield key, "gives no action a weight, so every item would be worth the same"


def _of_experiment(feed: FeedSettings) -> Iterator[tuple[str, str]]:
    for name, experiment in feed.experiments.items():
        if (experiment.attribution or 0) > feed.late_events and not feed.log_sample:
            yield (
                f"experiments.{name}.attribution",
                "has no effect with log_sample = 0: logs join late events",
            )
        key = f"experiments.{name}.metric"
        action = experiment.metric.rpartition("_")[0]
        named = {CLICK, *feed.weights, *(each for arm in feed.arms.values() for each in arm.weights or ())}
        if experiment.metric in (CLICK_RATE, f"{EXPOSURE}_count") or action in named:
            continue
        if _stem(action) in ("", EXPOSURE):
            yield key, f"names no action, as {CLICK}_count does"
        elif meant := next((each for each in sorted(named) if _stem(each) == _stem(action)), None):
            yield key, f"is for {action!r}, but the action is {meant!r}"


def _stem(action: str) -> str:
    """An action's name without case, punctuation or a plural's ending."""
    return re.sub(r"[\W_]|s$", "", action.lower())


def _of_periods(feed: FeedSettings) -> Iterator[tuple[str, str]]:
    arms = [feed.for_arm(arm) for arm in feed.arms]
    if feed.max_views is None and _changed(feed, "max_views_period"):
        yield "max_views_period", "has no effect without max_views beside it"
    for name, bounds in feed.bounded.items():
        has_limit = any(each.bounded[name].max_views for each in (feed, *arms))
        if not has_limit and _changed(bounds, "max_views_period"):
            table = "channels" if name in feed.channels else "groups"
            yield f"{table}.{name}.max_views_period", "has no effect without max_views beside it"
