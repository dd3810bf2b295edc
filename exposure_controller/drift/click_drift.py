"""Samples the pages that have predictions, follows their outcomes, and publishes the comparison."""

import logging
import time

from exposure_controller.context import FeedContext
from exposure_controller.drift.click_sample import ClickSample
from exposure_controller.joining.outcomes import Joined
from exposure_controller.subscriber import Subscriber
from mirec.allocation.receipts import Receipts, arm_key
from mirec.redis.connection import READ_ERRORS
from mirec.redis.leases import Write
from mirec.store.drift import read_click_comparison, write_click_comparison
from mirec.store.events import remembered_ms
from mirec.store.live.predictions import decode_prediction
from mirec.structured_log import FailureLog
from mirec.wire.events import CLICK

logger = logging.getLogger(__name__)

_COMPARE_SECONDS = 3
# While workers differ in their models, the sample keeps its model until that has been unused this long.
_MODEL_GONE_MS = 3000
# Above this share of clicks that find no page, among about the latest `_REMEMBERED_CLICKS`, the comparison
# would blame the model for them, so none is made.
_MAX_PAGELESS_SHARE = 0.2
_REMEMBERED_CLICKS = 200


class ClickDriftMonitor(Subscriber):
    """Runs in one partition, which has all the events of its pages. Arms' own models are left out."""

    def __init__(self, context: FeedContext) -> None:
        feed = context.feed
        self._context = context
        self._other_models = {arm_key(feed.experiment or "", arm) for arm in feed.arms_with_own_model}
        self._sample: ClickSample | None = None
        self._model_seen_ms = 0
        self._is_resumed = False
        self._due = 0.0
        self._clicks = self._pageless = 0.0
        self._failures = FailureLog(logger, "comparing clicks with predictions", feed=context.name)

    def take(self, joined: Joined) -> list[Write]:
        if joined.receipts and joined.receipts.predictions:
            self._add_pages(joined.receipts)
        clicks = joined.clicks
        found = sum(len(each.types) for each in clicks)
        kept = (1 - 1 / _REMEMBERED_CLICKS) ** max(found + joined.pageless_clicks, 0)
        self._clicks = kept * self._clicks + found + joined.pageless_clicks
        self._pageless = max(kept * self._pageless + joined.pageless_clicks, 0)
        if self._sample:
            for outcomes in joined.exposures + clicks:
                self._sample.add_outcomes(outcomes)
        return []

    async def after_commit(self, through_ms: int) -> None:
        if (
            self._sample
            and time.monotonic() >= self._due
            and self._pageless <= _MAX_PAGELESS_SHARE * self._clicks
        ):
            self._due = time.monotonic() + _COMPARE_SECONDS
            try:
                await self._compare(self._sample, through_ms)
                self._failures.succeeded()
            except READ_ERRORS as error:
                self._failures.failed(error)

    def _add_pages(self, receipts: Receipts) -> None:
        feed = self._context.feed
        for number, page in enumerate(receipts.pages()):
            if page.is_retry or page.arm in self._other_models:
                continue
            # A full sample still looks at one page of each batch, to notice a new model.
            if number and self._sample and not self._sample.has_room(page.served_ms):
                continue
            if (prediction := decode_prediction(page.prediction)) is None or CLICK not in prediction.actions:
                continue
            is_other = self._sample is None or self._sample.model != prediction.model
            if is_other and page.served_ms > self._model_seen_ms + _MODEL_GONE_MS:
                self._sample = ClickSample(prediction.model, feed.late_events, remembered_ms(feed))
                self._is_resumed = False
            if self._sample and self._sample.model == prediction.model:
                self._model_seen_ms = page.served_ms
                logits = prediction.page(page.served_ms).values[:, 1 + prediction.actions.index(CLICK)]
                self._sample.add_page(page.served_ms, page.slots, logits)

    async def _compare(self, sample: ClickSample, through_ms: int) -> None:
        store = self._context.store
        if not self._is_resumed:
            sample.resume(await read_click_comparison(store, sample.model))
            self._is_resumed = True
        had_drifted = sample.drifted
        if (comparison := sample.compare(through_ms)) is None:
            return
        counts = {"predicted": comparison.predicted, "observed": comparison.observed}
        fields = {"feed": store.name, "model": sample.model, **counts}
        if comparison.drifted and not had_drifted:
            logger.warning("clicks have drifted from the model's predictions", extra=fields)
        elif had_drifted and not comparison.drifted:
            logger.info("clicks are no longer far from the model's predictions", extra=fields)
        await write_click_comparison(store, sample.model, comparison)
