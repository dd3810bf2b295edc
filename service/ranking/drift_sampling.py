"""Samples a page that a model has filled: its features, and the clicks that the model predicts for it."""

from itertools import repeat
from random import choice, random
from time import thread_time

import numpy as np

from mirec.allocation.receipts import ServedPage, item_hashes
from mirec.features.tokens import viewer_features
from mirec.logs.records import decode_features
from mirec.redis.keys import partition_of
from mirec.store.drift import PREDICTED_PARTITION, PagePrediction
from mirec.wire.events import CLICK
from service.metrics.worker import Stopwatch
from service.ranking.inputs import RankInputs
from service.ranking.request import ParsedRequest
from service.ranking.scoring import FilledPage
from service.state import FeedState

# Only this share of the pages consults the budgets, which spreads their savings over more pages.
_CHANCE = 1 / 3


def sample_for_drift(
    feed: FeedState,
    request: ParsedRequest,
    inputs: RankInputs,
    filled: FilledPage,
    served: ServedPage,
    stopwatch: Stopwatch,
) -> None:
    """Take the samples that the budgets allow. A page without its stored features is left out."""
    if random() >= _CHANCE:
        return
    samples = feed.model.drift_samples
    slots = filled.page.slots
    if samples is None or samples.bundle is not inputs.cache.bundle:
        return
    if not slots or "features_unavailable" in inputs.degraded:
        return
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
    if (
        samples.clicks_budget.earn(seconds, filled.at)
        and filled.predict is not None
        and served.earns
        and CLICK in samples.bundle.actions
        and partition_of(request.request_id, feed.settings.partitions) == PREDICTED_PARTITION
    ):
        started = thread_time()
        # Without live offsets, which would hide a drift by following it.
        logits = filled.predict().values[:, 1 + samples.bundle.actions.index(CLICK)]
        probabilities = (1 / (1 + np.exp(-logits, dtype=float))).tolist()
        items = item_hashes(repeat(request.request_id), served.item_ids)
        served_ms = int(served.served_at * 1000)
        samples.predictions.append(PagePrediction(samples.bundle.id, served_ms, items, probabilities))
        samples.clicks_budget.spend(thread_time() - started)
