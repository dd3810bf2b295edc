"""Takes the rankers' predictions of clicks from Redis, and publishes how they compare with the clicks."""

import logging
import time
from collections.abc import Sequence

from exposure_controller.context import FeedContext
from exposure_controller.counting.click_sample import ClickSample
from exposure_controller.counting.counter import EventCounter
from mirec.redis.connection import READ_ERRORS
from mirec.store.drift import read_click_comparison, take_predictions, write_click_comparison
from mirec.structured_log import FailureLog
from mirec.wire.events import CLICK, CheckedEvent

logger = logging.getLogger(__name__)

_COMPARE_SECONDS = 3
# Clicks that name no page or come late cannot be matched. Above this share of about the latest
# `_REMEMBERED_CLICKS`, the comparison would blame the model for them, so none is made.
_MAX_UNMATCHED_SHARE = 0.2
_REMEMBERED_CLICKS = 200


class ClickDriftMonitor:
    """Runs in one partition's consumer, which has all the events of the pages that rankers sample."""

    def __init__(self, context: FeedContext) -> None:
        self._context = context
        self._sample: ClickSample | None = None
        self._due = 0.0
        self._matched = self._unmatched = 0.0
        self._failures = FailureLog(logger, "comparing clicks with predictions", feed=context.name)

    def note_clicks(self, counted: int, uncounted: Sequence[CheckedEvent]) -> None:
        """Note how many clicks of a batch were counted, and the actions that could not be."""
        unmatched = sum(event.type == CLICK for event in uncounted)
        kept = (1 - 1 / _REMEMBERED_CLICKS) ** (counted + unmatched)
        self._matched = kept * self._matched + counted
        self._unmatched = kept * self._unmatched + unmatched

    async def compare_if_due(self, counter: EventCounter, through_ms: int) -> None:
        """Call when the stream has been counted up to `through_ms`. A failure does not stop the counting."""
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _COMPARE_SECONDS
        try:
            await self._compare(counter, through_ms)
            self._failures.succeeded()
        except READ_ERRORS as error:
            self._failures.failed(error)

    async def _compare(self, counter: EventCounter, through_ms: int) -> None:
        store = self._context.store
        predictions = await take_predictions(store)
        models = [prediction.model for prediction in predictions]
        # While workers differ in their models, the sample stays with its own.
        if models and (self._sample is None or self._sample.model not in models):
            previous = await read_click_comparison(store, models[-1])
            self._sample = ClickSample(models[-1], self._context.feed.late_events, previous)
        sample = self._sample
        if sample is None or self._unmatched > _MAX_UNMATCHED_SHARE * (self._matched + self._unmatched):
            return
        sample.add(predictions, counter.keep_ms)
        had_drifted = sample.drifted
        if (comparison := sample.compare(counter, through_ms)) is None:
            return
        counts = {"predicted": comparison.predicted, "observed": comparison.observed}
        fields = {"feed": store.name, "model": sample.model, **counts}
        if comparison.drifted and not had_drifted:
            logger.warning("clicks have drifted from the model's predictions", extra=fields)
        elif had_drifted and not comparison.drifted:
            logger.info("clicks are no longer far from the model's predictions", extra=fields)
        await write_click_comparison(store, sample.model, comparison)
