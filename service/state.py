"""The in-memory state of one ranker worker, shared by its routes and background jobs."""

import asyncio
import copy
import logging
import os
import secrets
import socket
import time
from functools import partial
from weakref import WeakValueDictionary

from fastapi import Request

from mirec.allocation import Allocator
from mirec.allocation.arms import ArmAllocator
from mirec.allocation.receipts import EntryId, ServedPage
from mirec.allocation.view_limits import ViewLimits
from mirec.experiments.assignment import Assigner
from mirec.page import PageRules
from mirec.redis.connection import connect, multiplexed
from mirec.redis.keys import Keys
from mirec.settings import FeedSettings, Settings
from mirec.settings.experiments import Blend
from mirec.store.blocks import Blocklist
from mirec.store.experiments.keys import arm_store
from mirec.store.feed import FeedStore
from mirec.store.pages import PageEntry, append_pages
from mirec.structured_log import FailureLog
from mirec.wire.decoding import clipped
from service.http.admission import AdmissionControl
from service.http.problems import Problem
from service.http.rate_limit import RateLimiter
from service.items.cache import ItemCache
from service.items.loader import ItemLoader
from service.items.usage import UsageCache
from service.metrics.worker import FeedMetrics
from service.model_history import ModelHistoryReader
from service.model_state import ModelState
from service.store.circuit_breaker import CircuitBreaker
from service.store.outbox import Outbox
from service.store.receipts import ReceiptSender

_MEGABYTE = 2**20
# The fraction of a feed's item cache that goes to its items' groups and costs, if it has any.
_USAGE_CACHE_FRACTION = 1 / 16

logger = logging.getLogger(__name__)


class FeedState:
    """One feed's state on one worker: its settings, allocator, model, metrics and outboxes.

    Each arm of its experiment is a copy, with its own settings, rules, allocator and perhaps model. All else
    is shared.
    """

    def __init__(self, store: FeedStore, settings: Settings, worker_id: str) -> None:
        self.store = store
        self.name = name = store.name
        self.settings = feed = settings.feeds[name]
        self.channels = list(feed.channels)
        self.channel_indices = {name: index for index, name in enumerate(feed.channels)}
        self.constraints = feed.constraints
        self.rules = PageRules.from_settings(feed)
        self.blocklist = Blocklist()
        self.view_limits = ViewLimits(feed)
        # By user id, while that user has a request in progress.
        self.user_locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self.allocator = Allocator(feed, worker_id)
        # False while the latest attempt to read prices from Redis has failed.
        self.prices_readable = True
        models = sum(1 + len(each.arms_with_own_model) for each in settings.feeds.values())
        cache_bytes = settings.serving.item_cache_mb * _MEGABYTE // models
        usage_bytes = int(_USAGE_CACHE_FRACTION * cache_bytes) if feed.usage_keys else 0
        self.usage = UsageCache(feed, usage_bytes) if feed.usage_keys else None
        self.model = ModelState(ItemCache(cache_bytes - usage_bytes, None))
        self.model_history = ModelHistoryReader(feed.model)
        self.model_failures = FailureLog(logger, "scoring with the model", feed=name)
        self.metrics = FeedMetrics(name)
        self.page_outbox: Outbox[PageEntry] = Outbox(
            f"pages of {name}",
            partial(append_pages, store, feed, budget_bytes=settings.serving.page_log_mb * _MEGABYTE),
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
        self.blend: Blend = "mirec"
        # For a fixed arm, the channel of each slot.
        self.fixed_pattern: list[int] = []
        # Where the allocator's prices are read, and its reports are sent.
        self.price_store = store
        self.arms: dict[str, FeedState] = {}
        self.assigner: Assigner | None = None
        if (experiment := feed.experiment) is not None:
            self.arms = {arm: self._arm(experiment, arm, worker_id) for arm in feed.arms}
            self.assigner = Assigner(name, experiment, feed.experiments[experiment])

    @property
    def counted_arms(self) -> "dict[str, FeedState]":
        """The arms that have their own allocator."""
        return {name: arm for name, arm in self.arms.items() if arm.allocator is not self.allocator}

    @property
    def model_owners(self) -> "list[FeedState]":
        """The feed, and then the arms that have a model of their own."""
        return [self, *(arm for arm in self.arms.values() if arm.model is not self.model)]

    @property
    def model_error(self) -> str | None:
        """Why the feed's bundle or an arm's was refused, if one was."""
        return next((each.model.error for each in self.model_owners if each.model.error), None)

    def apply_bounds(self, feed: FeedSettings) -> None:
        """Switch to settings that differ from the current ones only in their bounds."""
        self.settings = feed
        self.constraints = feed.constraints
        self.allocator.set_feed(feed, time.time())
        for arm in self.arms.values():
            arm.constraints = self.constraints
        for name, arm in self.counted_arms.items():
            arm.apply_bounds(feed.for_arm(name))

    def _arm(self, experiment: str, name: str, worker_id: str) -> "FeedState":
        arm = copy.copy(self)
        arm.settings = self.settings.for_arm(name)
        arm.blend = self.settings.arms[name].blend
        arm.fixed_pattern = [self.channel_indices[channel] for channel in self.settings.arms[name].slots]
        arm.constraints = arm.settings.constraints
        arm.view_limits = ViewLimits(arm.settings)
        if name in self.settings.counted_arms:
            arm.rules = PageRules.from_settings(arm.settings)
            arm.allocator = ArmAllocator(arm.settings, worker_id, self.allocator)
            arm.price_store = arm_store(self.store, experiment, name)
        if name in self.settings.arms_with_own_model:
            arm.model = ModelState(ItemCache(self.model.item_cache.budget_bytes, None))
            arm.model_failures = FailureLog(logger, "scoring with the model", feed=self.name, arm=name)
        return arm

    def _receipt_stored(self, page: ServedPage, partition: int, entry_id: EntryId, *, is_retry: bool) -> None:
        self.allocator.stored(page, partition, entry_id, is_retry=is_retry)
        if page.in_arm and page.assignment:
            self.arms[page.assignment.arm].allocator.stored(
                page.in_arm, partition, entry_id, is_retry=is_retry
            )


class WorkerState:
    """One worker's state: its feeds, and the Redis connections and other resources that they share."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # The random suffix is needed because containers often share a host name and a process id.
        self.worker_id = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
        self.keys = Keys(settings.namespace)
        self.redis = connect(settings.redis_address)
        # Carries events, page logs and reports.
        self.writing_redis = multiplexed(self.redis)
        # A separate connection, so that ranking never waits behind a burst of those writes.
        self.ranking_redis = multiplexed(
            connect(settings.redis_address, timeout=max(1, settings.serving.redis_deadline))
        )
        self.circuit_breaker = CircuitBreaker(settings.serving.redis_deadline)
        self.admission = AdmissionControl(settings.serving.max_queue)
        self.client_limiter = RateLimiter(settings.limits.client_events, settings.client_address_header)
        self.feeds = {
            name: FeedState(FeedStore(self.writing_redis, self.keys, name), settings, self.worker_id)
            for name in settings.feeds
        }
        self.configs = self.feeds
        self.item_loader = ItemLoader(self.keys, self._item_caches, self._prefetch_usage)
        # Set at shutdown, to make the readiness probe fail.
        self.draining = False

    def get_feed(self, name: str) -> FeedState:
        """Return the named feed, or raise a 404 `Problem`."""
        if name not in self.feeds:
            raise Problem(404, f"unknown feed {clipped(name)!r}", "feed")
        return self.feeds[name]

    def _prefetch_usage(self, features: list[bytes]) -> None:
        for feed in self.feeds.values():
            if feed.usage:
                feed.usage.prefetch(features)

    def _item_caches(self) -> list[ItemCache]:
        return [
            cache
            for feed in self.feeds.values()
            for owner in feed.model_owners
            for cache in (owner.model.item_cache, owner.model.warming_item_cache)
            if cache
        ]


def worker_state(request: Request) -> WorkerState:
    """Return the state of the worker that is handling `request`."""
    worker: WorkerState = request.app.state["worker"]
    return worker
