"""Each recent page's user and slots, by which rankers verify the events that come with a client key."""

from collections.abc import Collection, Sequence

from msgspec import Struct

from mirec.allocation.receipts import ServedPage
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script
from mirec.redis.keys import grouped_by_hash_tag
from mirec.settings import FeedSettings
from mirec.store.events import remembered_ms
from mirec.store.feed import FeedStore
from mirec.store.receipts import page_key, read_page_records

_KIND = "slots"

# Stores each page's record until it expires. Returns nothing.
_WRITE = Script("""#!lua
local page_keys = KEYS
local ttl_ms = ARGV[1]
local first_record = 2  -- The rest of ARGV are the records, in the order of their keys.

for i, page_key in ipairs(page_keys) do
  redis.call('SET', page_key, ARGV[first_record + i - 1], 'PX', ttl_ms)
end
""")


class ServedSlots(Struct, array_like=True):
    """When and to whom a page was served, and each slot's item and channel."""

    served_ms: int
    user_id: str | None
    item_ids: Sequence[str]
    channels: list[str]


_SLOTS = VersionedCodec("a served page's slots in Redis", ServedSlots)


async def write_served_slots(store: FeedStore, feed: FeedSettings, pages: Sequence[ServedPage]) -> None:
    """Store the pages. A retry replaces the first try, since it is the page that the caller shows."""
    names = list(feed.channels)
    records = {}
    for page in pages:
        channels = [names[channel] for channel in page.channels]
        slots = ServedSlots(int(page.served_at * 1000), page.user_id, page.item_ids, channels)
        records[page_key(store, feed, _KIND, page.request_id)] = _SLOTS.pack(slots)
    for keys in grouped_by_hash_tag(records):
        await _WRITE(store.redis, keys, remembered_ms(feed), *(records[key] for key in keys))


async def read_served_slots(
    store: FeedStore, feed: FeedSettings, request_ids: Collection[str]
) -> dict[str, ServedSlots]:
    """Return the pages of those request ids that were served within `late_events`."""
    records = await read_page_records(store, feed, _KIND, request_ids)
    return {request_id: _SLOTS.unpack(record) for request_id, record in records.items()}
