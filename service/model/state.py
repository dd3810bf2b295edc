"""What a worker holds for one model path: the bundle in use, and all that goes with it."""

import logging

from mirec.live import ItemEvidence
from mirec.structured_log import FailureLog
from service.drift.samples import DriftSamples
from service.items.cache import ItemCache

logger = logging.getLogger(__name__)


class ModelState:
    """A feed has one, even without a model. So has each arm of an experiment that names its own model."""

    def __init__(self, feed_name: str, arm: str | None, cache_bytes: int) -> None:
        self.feed_name = feed_name
        # None for the feed's own model, which alone has drift samples and metrics of live learning.
        self.arm = arm
        # The cache also holds the bundle in use, so replacing it switches the model.
        self.item_cache = ItemCache(cache_bytes, None)
        # The next bundle's cache while it is being filled. Changed items must be invalidated in it too.
        self.warming_item_cache: ItemCache | None = None
        # Why the bundle at the path was refused, if it was.
        self.error: str | None = None
        owner = {"feed": feed_name} if arm is None else {"feed": feed_name, "arm": arm}
        self.failures = FailureLog(logger, "scoring with the model", **owner)
        self.drift_samples: DriftSamples | None = None
        # What live learning knows of the items, by model. Empty while that cannot be read from Redis.
        self.live_items: dict[str, ItemEvidence] = {}

    @property
    def id(self) -> str | None:
        return self.item_cache.bundle.id if self.item_cache.bundle else None
