"""Sends a worker's drift samples to Redis, and judges the features of all workers' samples together."""

import logging
from collections.abc import Callable
from contextlib import suppress

from mirec.redis.connection import READ_ERRORS, pause
from mirec.store.drift import add_feature_samples, read_feature_drift, write_feature_drift
from mirec.store.feed import FeedStore
from service.drift.samples import DriftSamples

logger = logging.getLogger(__name__)

# A report takes a few round trips to Redis, so it is sent seldom enough to cost little beside the requests.
_REPORT_SECONDS = 3


async def report_drift_forever(store: FeedStore, current_samples: Callable[[], DriftSamples | None]) -> None:
    while True:
        await pause(_REPORT_SECONDS)
        if samples := current_samples():
            # Samples that are lost only delay a finding, and the reading of prices logs the outage.
            with suppress(*READ_ERRORS):
                if samples.features:
                    await _judge_features(store, samples)


async def _judge_features(store: FeedStore, samples: DriftSamples) -> None:
    """Publish the findings. The worker that changes one logs it, so that it is not logged by every worker."""
    model = samples.bundle.id
    taken = list(samples.features)
    samples.features.clear()
    latest = await add_feature_samples(store, model, taken)
    before = {drift.feature: drift.problem for drift in await read_feature_drift(store, model)}
    found = samples.check.judge(latest, before)
    if found or before:
        await write_feature_drift(store, model, found)
    fields = {"feed": store.name, "model": model}
    for drift in found:
        if before.pop(drift.feature, None) != drift.problem:
            details = {"feature": drift.feature, "problem": drift.problem, "share": round(drift.share, 2)}
            logger.warning("a feature has drifted", extra=fields | details)
    for feature in before:
        logger.info("a feature is as in training again", extra=fields | {"feature": feature})
