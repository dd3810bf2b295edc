"""Sends one feed's receipts from a worker to Redis, and finds the pages that reported events name."""

import asyncio
import time
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from prometheus_client import Counter

from mirec.allocation.receipts import ServedPage
from mirec.redis.connection import REDIS_ERRORS, pause
from mirec.settings import FeedSettings
from mirec.store.events import register_partition_count
from mirec.store.feed import FeedStore
from mirec.store.receipt_delays import read_receipt_delay, report_receipt_delay, withdraw_receipt_delay
from mirec.store.receipts import Marker, OnStored, append_receipts, read_markers
from mirec.wire.request_ids import minted_ms
from service.store.outbox import Outbox

_CAPACITY_BYTES = 32 * 2**20
# Approximate memory used by a queued receipt: for the page, and for each of its items.
_PAGE_BYTES = 400
_ITEM_BYTES = 100
_REPORT_SECONDS = 1
# A page that is needed is looked for this often, for long enough that every worker reports meanwhile.
_LOOKUP_PAUSE_SECONDS = 0.05
_LOOKUP_SECONDS = 2 * _REPORT_SECONDS
# The wait for a worker that does not report, which is long enough for one that is not behind.
_UNREPORTED_SECONDS = 0.3
# A page is served within this time of its request id being minted.
_RANKING_SECONDS = 5


class FoundPages(NamedTuple):
    """Markers by request id, and the ids of missing pages whose receipts may still be on their way."""

    markers: dict[str, Marker]
    pending: set[str]


class ReceiptSender:
    def __init__(
        self,
        store: FeedStore,
        feed: FeedSettings,
        worker_id: str,
        on_stored: OnStored,
        *,
        with_tags: bool,
        dropped: Counter,
    ) -> None:
        """with_tags: whether events may come from untrusted senders, and so need their items checked."""
        self._store = store
        self._feed = feed
        self._worker_id = worker_id
        self._with_tags = with_tags
        # The values that `partitions` had before. None until they have been read.
        self._former_counts: set[int] | None = None
        self.outbox: Outbox[ServedPage] = Outbox(
            f"receipts of {store.name}",
            lambda pages: append_receipts(store, feed, worker_id, on_stored, pages, with_tags=with_tags),
            capacity_bytes=_CAPACITY_BYTES,
            batch_size=50,
            dropped=dropped,
            # Where served items are counted, a lost receipt is a page of lost exposures.
            count=lambda page: len(page.item_ids) if feed.count == "served" else 1,
        )

    def send(self, page: ServedPage) -> None:
        self.outbox.add(page, _PAGE_BYTES + _ITEM_BYTES * len(page.item_ids) + len(page.prediction))

    async def report_forever(self) -> None:
        """Tell the other workers how far this one is behind. The reading of prices logs an outage."""
        while True:
            with suppress(*REDIS_ERRORS):
                await report_receipt_delay(self._store, self._worker_id, self._delay())
                await self._read_former_counts()
            await pause(_REPORT_SECONDS)

    async def close(self, timeout_seconds: float) -> None:
        await self.outbox.close(timeout_seconds)
        with suppress(*REDIS_ERRORS):
            await withdraw_receipt_delay(self._store, self._worker_id)

    async def find(self, wanted: Collection[str], *, needed: Collection[str]) -> FoundPages:
        """Look once for the `wanted` pages, and wait for those of them that are `needed`.

        A needed page is found only once Redis has its receipt, so that an event which depends on it cannot
        be lost with this worker.
        """
        asked_at = time.time()
        queued = {page.request_id: page for page in self.outbox.queued() if page.request_id in wanted}
        if not queued.keys().isdisjoint(needed) and not await self.outbox.send_now():
            return FoundPages({}, set(needed))
        # A retry's marker has the items of all its tries.
        markers = {
            key: Marker.of(page, with_tags=self._with_tags) for key, page in queued.items() if page.earns
        }
        markers |= await self._read({each for each in wanted if each not in markers})
        pending = {each for each in needed if each not in markers}
        while pending and time.time() < asked_at + _LOOKUP_SECONDS:
            await asyncio.sleep(_LOOKUP_PAUSE_SECONDS)
            delay = max(self._delay(), await read_receipt_delay(self._store), _UNREPORTED_SECONDS)
            stored_until = time.time() - delay
            markers |= await self._read(pending)
            pending = {each for each in pending - markers.keys() if _served_by(each, asked_at) > stored_until}
        return FoundPages(markers, pending)

    def _delay(self) -> float:
        oldest = next(self.outbox.queued(), None)
        return max(time.time() - oldest.served_at, 0) if oldest else 0

    async def _read(self, request_ids: set[str]) -> dict[str, Marker]:
        markers = await read_markers(self._store, [self._feed.partitions], request_ids)
        if missing := request_ids - markers.keys():
            if self._former_counts is None:
                await self._read_former_counts()
            if self._former_counts:
                markers |= await read_markers(self._store, self._former_counts, missing)
        return markers

    async def _read_former_counts(self) -> None:
        self._former_counts = set(await register_partition_count(self._store, self._feed)) - {
            self._feed.partitions
        }


def _served_by(request_id: str, asked_at: float) -> float:
    """The latest time at which this request's page can have been served."""
    minted = minted_ms(request_id)
    return asked_at if minted is None else min(minted / 1000 + _RANKING_SECONDS, asked_at)
