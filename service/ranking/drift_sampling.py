"""Samples a page that a model has filled: its features, and the clicks that the model predicts for it."""

from random import choice, random
from time import thread_time

from mirec.features.tokens import viewer_features
from mirec.logs.records import decode_features
from mirec.redis.keys import partition_of
from mirec.store.drift import PREDICTED_PARTITION
from service.metrics.worker import Stopwatch
from service.ranking.inputs import RankInputs
from service.ranking.request import ParsedRequest
from service.ranking.scoring import FilledPage
from service.state import FeedState

# Only this share of the pages consults the budgets, which spreads their savings over more pages.
_CHANCE = 1 / 3
# About the share of a request's time that it takes to pack the page's predictions.
_PREDICTION_SHARE = 0.02


def sample_for_drift(
    feed: FeedState,
    request: ParsedRequest,
    inputs: RankInputs,
    filled: FilledPage,
    stopwatch: Stopwatch,
) -> bool:
    """Sample the features if their budget allows, and return whether the receipt should have predictions.

    A page without its stored features is left out.
    """
    if random() >= _CHANCE:
        return False
    samples = feed.model.drift_samples
    slots = filled.page.slots
    if samples is None or samples.bundle is not inputs.cache.bundle:
        return False
    if not slots or "features_unavailable" in inputs.degraded:
        return False
    # This page stands for those passed over. On a busy host its time is more than the CPU time that it got.
    seconds = min(stopwatch.working_seconds / _CHANCE, samples.cpu_seconds_since_last_call())
    if samples.features_budget.earn(seconds, filled.at):
        started = thread_time()
        # An item of the page and not any candidate, since training measured its features on the items shown.
        item = decode_features(inputs.items.features[choice(slots)])
        user = decode_features(inputs.user_features)
        viewer = viewer_features(user, decode_features(request.context), request.timestamp)
        samples.features.append(samples.check.sample(item, viewer, request.timestamp))
        samples.features_budget.spend(thread_time() - started)
    is_compared = partition_of(request.request_id, feed.settings.partitions) == PREDICTED_PARTITION
    if is_sampled := samples.clicks_budget.earn(seconds, filled.at) and is_compared:
        samples.clicks_budget.spend(_PREDICTION_SHARE * seconds * _CHANCE)
    return is_sampled
