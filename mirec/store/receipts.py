"""Stores the receipts of served pages in the event streams, and remembers which request ids were served."""

import asyncio
import zlib
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Protocol

from mirec.allocation.receipts import EntryId, ServedPage, item_hashes, receipts_of
from mirec.redis.connection import Script, mget
from mirec.redis.keys import partition_of
from mirec.redis.streams import entry_order
from mirec.settings import FeedSettings
from mirec.store.events import (
    EMERGENCY_ENTRIES,
    EVENTS_CODEC,
    RECEIPTS_CODEC,
    events_key,
    remembered_ms,
    to_each_partition,
)
from mirec.store.feed import FeedStore
from mirec.wire.events import EXPOSURE, CheckedEvent

# A page's receipt reaches Redis a moment after its reply has left, so an unknown request id is looked up
# again this often, up to this many times.
_LOOKUP_PAUSE_SECONDS = 0.05
_LOOKUPS = 11
# The kind of record that marks a request id as served. Its value is a token of digits, by which a page that
# is sent again after a lost reply knows its own marker. A space and the page's `live_record` may follow.
_MARKERS = "served"

# Marks request ids as served, and appends one stream entry with their pages' receipts. Returns {the entry's
# id, a string with "1" for each page whose request id another page had marked and "0" for the others}.
# The entry starts like one of checked events, so readers of format version 1 pass over the receipts.
_APPEND = Script("""#!lua
local stream_key = KEYS[1]
local max_entries = ARGV[1]
local ttl_ms = ARGV[2]
local events = ARGV[3]
local receipts = ARGV[4]
-- The rest of KEYS are the pages' markers, and the rest of ARGV are their values.
local first_marker = 2
local first_value = 5

local retries = {}
local repeats = {}
for page = 0, #KEYS - first_marker do
  local value = ARGV[first_value + page]
  local owner = redis.call('SET', KEYS[first_marker + page], value, 'NX', 'GET', 'PX', ttl_ms)
  retries[page + 1] = owner and owner:match('^%d*') ~= value:match('^%d*') and '1' or '0'
  -- To the controller, a page that is sent again is a retry too.
  repeats[page + 1] = owner and '1' or '0'
end
local entry_id = redis.call('XADD', stream_key, 'MAXLEN', '~', max_entries, '*',
  'checked', events, 'receipts', receipts, 'retries', table.concat(repeats))
return {entry_id, table.concat(retries)}
""")


class OnStored(Protocol):
    """Told where a page's receipt is, and whether some worker had served its request id before."""

    def __call__(self, page: ServedPage, partition: int, entry_id: EntryId, *, is_retry: bool) -> None: ...


async def append_receipts(
    store: FeedStore, feed: FeedSettings, worker_id: str, on_stored: OnStored, pages: Sequence[ServedPage]
) -> None:
    """Store the pages that are not stored yet, one entry for each partition. Sending again is safe.

    A feed that counts served items stores their exposures, and needs receipts only for groups and costs.
    """
    by_partition = defaultdict(list)
    for page in pages:
        if page.stored_in is None:
            by_partition[partition_of(page.request_id, feed.partitions)].append(page)
    channels = list(feed.channels)
    served = feed.count == "served"
    usage_keys = feed.usage_keys
    has_receipts = usage_keys or not served
    salt = zlib.crc32(worker_id.encode())

    async def append(partition: int, pages: list[ServedPage]) -> None:
        markers = [marker_key(store, feed, page.request_id) for page in pages]
        entry_id, retries = await _APPEND(
            store.redis,
            [events_key(store.keys, store.name, partition), *markers],
            EMERGENCY_ENTRIES,
            remembered_ms(feed),
            EVENTS_CODEC.pack(exposures_of(pages, channels) if served else []),
            RECEIPTS_CODEC.pack(receipts_of(pages, channels, usage_keys)) if has_receipts else b"",
            *(marker_with(b"%d" % (int(page.served_at * 1e6) ^ salt), page.live_record) for page in pages),
        )
        stored_as = entry_order(entry_id)
        for page, flag in zip(pages, retries.decode(), strict=True):
            on_stored(page, partition, stored_as, is_retry=flag == "1")

    await to_each_partition(append, by_partition)


def marker_key(store: FeedStore, feed: FeedSettings, request_id: str) -> str:
    return page_key(store, feed, _MARKERS, request_id)


def marker_with(marker: bytes, live_record: bytes) -> bytes:
    """The marker's token, followed by this record if it is not empty."""
    token = marker.partition(b" ")[0]
    return b"%b %b" % (token, live_record) if live_record else token


def record_in(marker: bytes) -> bytes:
    return marker.partition(b" ")[2]


def exposures_of(pages: Sequence[ServedPage], channels: Sequence[str]) -> list[CheckedEvent]:
    """Return an exposure for each item of each page, stamped when it was served."""
    return [
        CheckedEvent(
            EXPOSURE, page.request_id, item_id, int(page.served_at * 1000), channels[channel], position
        )
        for page in pages
        for position, (item_id, channel) in enumerate(zip(page.item_ids, page.channels, strict=True))
    ]


async def served_requests(store: FeedStore, feed: FeedSettings, request_ids: Collection[str]) -> set[str]:
    """Return those of the request ids that a page has been served for."""
    return set(await read_page_records(store, feed, _MARKERS, request_ids))


async def read_page_records(
    store: FeedStore, feed: FeedSettings, kind: str, request_ids: Collection[str]
) -> dict[str, bytes]:
    """Read one kind of record for each request id that has it. It waits half a second for missing ones."""
    missing = {page_key(store, feed, kind, request_id): request_id for request_id in request_ids}
    found: dict[str, bytes] = {}
    for lookup in range(_LOOKUPS):
        if not missing:
            break
        if lookup:
            await asyncio.sleep(_LOOKUP_PAUSE_SECONDS)
        for key, record in zip(list(missing), await mget(store.redis, list(missing)), strict=True):
            if record is not None:
                found[missing.pop(key)] = record
    return found


def page_key(store: FeedStore, feed: FeedSettings, kind: str, request_id: str) -> str:
    """The key of a short-lived record about one served page, in its request's partition."""
    partition = partition_of(request_id, feed.partitions)
    return store.partition_key(partition, f"{kind}/{item_hashes([request_id], ['']).hex()}")
