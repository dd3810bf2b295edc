"""Loads item features from Redis into the caches, and invalidates them when items change."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from mirec.logs.records import NO_FEATURES_JSON
from mirec.redis.connection import REDIS_ERRORS, Client, Commands, mget, pause
from mirec.redis.keys import Keys
from mirec.store.features import item_key, stored_item_ids
from mirec.store.item_changes import announce_expired, changes_after, latest_change
from service.items.cache import ItemCache

# A batch is about a millisecond of work, which is the longest that it can delay a request.
_PREFETCH_BATCH_SIZE = 64
_PREFETCH_PAUSE_SECONDS = 0.002
_MAX_PREFETCH_QUEUE = 200_000
_RETRY_SECONDS = 0.5
# How often each worker looks for items that have expired.
_EXPIRY_SECONDS = 0.9


class ItemLoader:
    """Fetches, prefetches and invalidates items for all of a worker's item caches."""

    def __init__(
        self, keys: Keys, caches: Callable[[], list[ItemCache]], on_prefetched: Callable[[list[bytes]], None]
    ) -> None:
        """on_prefetched: is given the features of each batch that has been loaded ahead of requests."""
        self._on_prefetched = on_prefetched
        self._keys = keys
        self._caches = caches
        # For each read in flight, the ids of the items that have changed since it began, whose values must
        # not be cached. None in the set means that any item may have changed.
        self._changed_during_read: dict[object, set[str | None]] = {}
        self._prefetch_queue: deque[str] = deque(maxlen=_MAX_PREFETCH_QUEUE)
        self._scan_needed = False
        self._has_work = asyncio.Event()

    async def fetch(
        self, redis: Commands, cache: ItemCache, ids: Sequence[str], other_keys: Sequence[str] = ()
    ) -> list[bytes | None]:
        """Read and cache the features of `ids`, and read `other_keys` in the same round trip.

        Return the items' values followed by those of `other_keys`.
        """
        token = object()
        changed = self._changed_during_read[token] = set()
        try:
            values = await mget(redis, [*(item_key(self._keys, item_id) for item_id in ids), *other_keys])
        finally:
            del self._changed_during_read[token]
        if None not in changed:
            for item_id, value in zip(ids, values, strict=False):
                if item_id not in changed:
                    cache.put(item_id, value or NO_FEATURES_JSON)
        return values

    def invalidate(self, ids: Sequence[str]) -> None:
        """Drop these items from every cache, and stop the reads in flight from caching them."""
        for cache in self._caches():
            cache.drop(ids)
        for changed in self._changed_during_read.values():
            changed.update(ids)

    def prefetch(self, ids: Sequence[str]) -> None:
        """Queue these items to be loaded when the worker is idle."""
        self._prefetch_queue.extend(ids)
        self._has_work.set()

    async def follow_item_changes(self, redis: Client) -> None:
        """Read the stream of item changes, invalidating and prefetching each changed or expired item.

        A gap in the change numbers means that some changes were missed, so the caches are then cleared.
        """
        last_change = None
        expiry_due = 0.0
        while True:
            try:
                if last_change is None:
                    last_change = await latest_change(redis, self._keys)
                    self._invalidate_all()
                if time.monotonic() >= expiry_due and not await announce_expired(redis, self._keys):
                    expiry_due = time.monotonic() + _EXPIRY_SECONDS
                for change in await changes_after(redis, self._keys, last_change, wait_ms=500):
                    if change.number == last_change.number + 1:
                        self.invalidate(change.ids)
                        self.prefetch(change.ids)
                    else:
                        self._invalidate_all()
                    last_change = change
                await pause(0)
            except REDIS_ERRORS:
                # If only writes fail, the changes can still be followed.
                expiry_due = time.monotonic() + 2 * _RETRY_SECONDS + _EXPIRY_SECONDS
                await pause(_RETRY_SECONDS)

    async def prefetch_when_idle(self, redis: Client, is_idle: Callable[[], bool]) -> None:
        """Load stored items while the caches have room, so that first requests do not pay for them."""
        while await self._has_work.wait():
            self._has_work.clear()
            # An item that a Redis error skips here is fetched by the first request that needs it.
            with suppress(*REDIS_ERRORS):
                if self._scan_needed:
                    self._scan_needed = False
                    await self._queue_stored_items(redis)
                while self._prefetch_queue:
                    if is_idle():
                        await self._prefetch_batch(redis)
                    await pause(_PREFETCH_PAUSE_SECONDS)

    def _invalidate_all(self) -> None:
        """Clear every cache, and schedule a scan of the stored items to refill them."""
        for cache in self._caches():
            cache.clear()
        for changed in self._changed_during_read.values():
            changed.add(None)
        self._scan_needed = True
        self._has_work.set()

    async def _queue_stored_items(self, redis: Client) -> None:
        async for item_id in stored_item_ids(redis, self._keys):
            if len(self._prefetch_queue) == self._prefetch_queue.maxlen:
                return
            self._prefetch_queue.append(item_id)

    async def _prefetch_batch(self, redis: Client) -> None:
        caches_with_room = [cache for cache in self._caches() if cache.has_room]
        if not caches_with_room:
            self._prefetch_queue.clear()
        ids = [
            self._prefetch_queue.popleft()
            for _ in range(min(_PREFETCH_BATCH_SIZE, len(self._prefetch_queue)))
        ]
        for cache in caches_with_room:
            if missing := [ids[index] for index in cache.find(ids).missing]:
                await self.fetch(redis, cache, missing)
            items = cache.find_cached(ids)
            self._on_prefetched(items.features)
            # If the model cannot encode these items, ranking will hit the same error and report it.
            with suppress(Exception):
                cache.encode(items)
