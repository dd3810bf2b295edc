"""What a worker holds for one model path: the bundle in use, and all that goes with it."""

from dataclasses import dataclass, field

from mirec.live import ItemEvidence
from service.drift.samples import DriftSamples
from service.items.cache import ItemCache


@dataclass
class ModelState:
    """A feed has one, even without a model. So has each arm of an experiment that names its own model."""

    # The cache also holds the bundle in use, so replacing it switches the model.
    item_cache: ItemCache
    # The next bundle's cache while it is being filled. Changed items must be invalidated in it too.
    warming_item_cache: ItemCache | None = None
    # Why the bundle at the path was refused, if it was.
    error: str | None = None
    # None until there is a model, and for an arm's own.
    drift_samples: DriftSamples | None = None
    # What live learning knows of the items, by model. Empty while that cannot be read from Redis.
    live_items: dict[str, ItemEvidence] = field(default_factory=dict)

    @property
    def id(self) -> str | None:
        return self.item_cache.bundle.id if self.item_cache.bundle else None
