"""Fills the feeds' item caches from Redis, and keeps them true as items change."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from mirec.logs.records import NO_FEATURES_JSON
from mirec.redis.connection import REDIS_ERRORS, Client, Commands, mget, pause
from mirec.redis.keys import Keys
from mirec.store.features import item_key, stored_item_ids
from mirec.store.item_changes import changes_after, latest_change
from service.items.cache import ItemCache

# About a millisecond of work, which is all that a request arriving meanwhile has to wait.
_PREFETCH_BATCH = 64
_PREFETCH_PAUSE_SECONDS = 0.002
_MAX_PREFETCH_QUEUE = 200_000
_RETRY_SECONDS = 0.5


class ItemLoader:
    def __init__(self, keys: Keys, caches: Callable[[], list[ItemCache]]) -> None:
        self._keys = keys
        self._caches = caches
        # For each read in flight, the items that changed meanwhile; None stands for all of them.
        self._changed_during: dict[object, set[str | None]] = {}
        self._to_prefetch: deque[str] = deque(maxlen=_MAX_PREFETCH_QUEUE)
        self._scan_wanted = False
        self._work_waiting = asyncio.Event()

    async def fetch(
        self, redis: Commands, cache: ItemCache, ids: Sequence[str], other_keys: Sequence[str] = ()
    ) -> list[bytes | None]:
        """The items' features, now cached, and then the values of `other_keys`, in one round trip."""
        token = object()
        changed = self._changed_during[token] = set()
        try:
            values = await mget(redis, [*(item_key(self._keys, item_id) for item_id in ids), *other_keys])
        finally:
            del self._changed_during[token]
        if None not in changed:
            for item_id, value in zip(ids, values, strict=False):
                if item_id not in changed:
                    cache.put(item_id, value or NO_FEATURES_JSON)
        return values

    def forget(self, ids: Sequence[str]) -> None:
        for cache in self._caches():
            cache.drop(ids)
        for changed in self._changed_during.values():
            changed.update(ids)

    def prefetch(self, ids: Sequence[str]) -> None:
        self._to_prefetch.extend(ids)
        self._work_waiting.set()

    async def follow_changes(self, redis: Client) -> None:
        last = None
        while True:
            try:
                if last is None:
                    last = await latest_change(redis, self._keys)
                    self._start_afresh()
                for change in await changes_after(redis, self._keys, last, wait_ms=500):
                    if change.number == last.number + 1:
                        self.forget(change.ids)
                        self.prefetch(change.ids)
                    else:
                        self._start_afresh()
                    last = change
                await pause(0)
            except REDIS_ERRORS:
                await pause(_RETRY_SECONDS)

    async def prefetch_when_idle(self, redis: Client, is_idle: Callable[[], bool]) -> None:
        """Load stored items while the caches have room, so that first requests do not pay for them."""
        while await self._work_waiting.wait():
            self._work_waiting.clear()
            # An item that is skipped now is fetched by the first request that names it.
            with suppress(*REDIS_ERRORS):
                if self._scan_wanted:
                    self._scan_wanted = False
                    await self._queue_stored_items(redis)
                while self._to_prefetch:
                    if is_idle():
                        await self._prefetch_batch(redis)
                    await pause(_PREFETCH_PAUSE_SECONDS)

    def _start_afresh(self) -> None:
        for cache in self._caches():
            cache.clear()
        for changed in self._changed_during.values():
            changed.add(None)
        self._scan_wanted = True
        self._work_waiting.set()

    async def _queue_stored_items(self, redis: Client) -> None:
        async for item_id in stored_item_ids(redis, self._keys):
            if len(self._to_prefetch) == self._to_prefetch.maxlen:
                return
            self._to_prefetch.append(item_id)

    async def _prefetch_batch(self, redis: Client) -> None:
        roomy = [cache for cache in self._caches() if cache.has_room]
        if not roomy:
            self._to_prefetch.clear()
        ids = [self._to_prefetch.popleft() for _ in range(min(_PREFETCH_BATCH, len(self._to_prefetch)))]
        for cache in roomy:
            if missing := [ids[index] for index in cache.find(ids).missing]:
                await self.fetch(redis, cache, missing)
            # If the model cannot encode these, ranking finds that out too, and reports it.
            with suppress(Exception):
                cache.encode(cache.find_present(ids))
