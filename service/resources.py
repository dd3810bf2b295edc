"""What all of a feed's requests and arms share on one worker."""

import asyncio
from functools import partial
from weakref import WeakValueDictionary

from mirec.allocation import Allocator
from mirec.allocation.arms import ArmAllocator
from mirec.allocation.receipts import EntryId, ServedPage
from mirec.settings import Settings
from mirec.store.blocks import Blocklist
from mirec.store.feed import FeedStore
from service.items.usage import UsageCache
from service.metrics.worker import FeedMetrics
from service.model.history import ModelHistoryReader
from service.model.state import ModelState
from service.store.outbox import Outbox
from service.store.pages import QueuedPage, send_pages
from service.store.receipts import ReceiptSender

_MEGABYTE = 2**20
# The fraction of a feed's item cache that goes to its items' groups and costs, if it has any.
_USAGE_CACHE_FRACTION = 1 / 16


class FeedResources:
    """One feed's allocators, models, caches, outboxes and metrics. They outlast every `FeedConfig`."""

    def __init__(self, store: FeedStore, settings: Settings, worker_id: str) -> None:
        self.store = store
        self.name = name = store.name
        feed = settings.feeds[name]
        self.metrics = FeedMetrics(name)
        self.blocklist = Blocklist()
        # By user id, while that user has a request in progress.
        self.user_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        # False while the latest attempt to read prices from Redis has failed.
        self.prices_readable = True

        # The feed's under None, and then those of the arms that have their own.
        self.allocators: dict[str | None, Allocator] = {None: Allocator(feed, worker_id)}
        for arm in feed.counted_arms:
            self.allocators[arm] = ArmAllocator(feed.for_arm(arm), worker_id, self.allocator())
        all_models = sum(1 + len(each.arms_with_own_model) for each in settings.feeds.values())
        cache_bytes = settings.serving.item_cache_mb * _MEGABYTE // all_models
        usage_bytes = int(_USAGE_CACHE_FRACTION * cache_bytes) if feed.usage_keys else 0
        self.usage = UsageCache(feed, usage_bytes) if feed.usage_keys else None
        # Keyed like `allocators`.
        self.models = {
            arm: ModelState(name, arm, cache_bytes - usage_bytes) for arm in (None, *feed.arms_with_own_model)
        }
        self.model_history = ModelHistoryReader(feed.model)

        self.page_outbox: Outbox[QueuedPage] = Outbox(
            f"pages of {name}",
            partial(send_pages, store, feed, budget_bytes=settings.serving.page_log_mb * _MEGABYTE),
            capacity_bytes=32 * _MEGABYTE,
            batch_size=16,
            dropped=self.metrics.dropped["pages"],
        )
        self.receipts = ReceiptSender(
            store,
            feed,
            worker_id,
            self._receipt_stored,
            with_tags=settings.takes_client_events,
            dropped=self.metrics.dropped["exposures" if feed.count == "served" else "receipts"],
        )

    def allocator(self, arm: str | None = None) -> Allocator:
        """The arm's own allocator if it has one, or else the feed's."""
        return self.allocators.get(arm) or self.allocators[None]

    def model(self, arm: str | None = None) -> ModelState:
        """The arm's own model if it has one, or else the feed's."""
        return self.models.get(arm) or self.models[None]

    @property
    def model_error(self) -> str | None:
        """Why the feed's bundle or an arm's was refused, if one was."""
        return next((model.error for model in self.models.values() if model.error), None)

    def _receipt_stored(self, page: ServedPage, partition: int, entry_id: EntryId, *, is_retry: bool) -> None:
        self.allocator().stored(page, partition, entry_id, is_retry=is_retry)
        if page.in_arm and page.assignment:
            self.allocators[page.assignment.arm].stored(page.in_arm, partition, entry_id, is_retry=is_retry)
