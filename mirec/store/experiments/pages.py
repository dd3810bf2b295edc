"""Enrolled pages' records. A ranker creates each, and the consumer of its partition updates it."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import msgspec

from mirec.allocation.receipts import ServedPage
from mirec.errors import NewerFormatError
from mirec.experiments.assignment import Assignment
from mirec.experiments.pages import EnrolledPage
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script, mget
from mirec.redis.keys import partition_of
from mirec.redis.leases import Write
from mirec.settings import FeedSettings
from mirec.store.events import EMERGENCY_ENTRIES, enrolled_entry, events_key, remembered_ms, to_each_partition
from mirec.store.experiments.keys import record_name
from mirec.store.feed import FeedStore
from mirec.store.receipts import marker_key, page_key

_PAGE = VersionedCodec("an enrolled page in Redis", EnrolledPage)

# Creates the pages' records, unless they exist, and appends an entry that names them. Returns nothing.
_ENROL = Script("""#!lua
local stream_key = KEYS[1]
local max_entries = ARGV[1]
local ttl_ms = ARGV[2]
-- The rest of KEYS are the pages' keys. ARGV goes on with a record for each, and then the entry's fields.
local first_page = 2
local first_record = 3
local pages = #KEYS - first_page + 1

for page = 0, pages - 1 do
  redis.call('SET', KEYS[first_page + page], ARGV[first_record + page], 'NX', 'PX', ttl_ms)
end
redis.call('XADD', stream_key, 'MAXLEN', '~', max_entries, '*', unpack(ARGV, first_record + pages))
""")


class FoundPages(NamedTuple):
    """The enrolled pages by request id, and the ids for which no page is known to have been served."""

    enrolled: dict[str, EnrolledPage]
    unknown: set[str]


async def enrol_pages(
    store: FeedStore, feed: FeedSettings, name: str, pages: Sequence[tuple[ServedPage, Assignment]]
) -> None:
    """Store the pages' records. Sending again is safe.

    Call this before their receipts are stored: a page with a receipt and no record is taken as not enrolled.
    """
    channels = list(feed.channels)
    by_partition: dict[int, dict[str, bytes]] = defaultdict(dict)
    for page, assignment in pages:
        record = _PAGE.pack(EnrolledPage.served(assignment, page.item_ids, page.channels, channels))
        by_partition[partition_of(page.request_id, feed.partitions)].setdefault(page.request_id, record)
    ttl_ms = max(remembered_ms(feed), round(1000 * (feed.experiments[name].attribution or 0)))

    async def enrol(partition: int, records: dict[str, bytes]) -> None:
        keys = [events_key(store.keys, store.name, partition), *_keys(store, feed, name, records)]
        entry = enrolled_entry(list(records))
        await _ENROL(store.redis, keys, EMERGENCY_ENTRIES, ttl_ms, *records.values(), *entry)

    await to_each_partition(enrol, by_partition)


async def find_pages(
    store: FeedStore, feed: FeedSettings, name: str, request_ids: Collection[str]
) -> FoundPages:
    """Look up pages. One whose record is damaged or from a later release counts as not enrolled."""
    found = FoundPages({}, set())
    if not request_ids:
        return found
    # The receipts' markers are read first, so that a page that is stored meanwhile has its record read too.
    markers = await mget(store.redis, [marker_key(store, feed, request_id) for request_id in request_ids])
    records = await mget(store.redis, _keys(store, feed, name, request_ids))
    for request_id, marker, record in zip(request_ids, markers, records, strict=True):
        if page := _decode(record):
            found.enrolled[request_id] = page
        elif marker is None:
            found.unknown.add(request_id)
    return found


def page_writes(
    store: FeedStore, feed: FeedSettings, name: str, pages: Mapping[str, EnrolledPage]
) -> list[Write]:
    """The writes that replace pages' records, unless those have expired."""
    return [
        ("SET", key, [_PAGE.pack(page), "XX", "KEEPTTL"])
        for key, page in zip(_keys(store, feed, name, pages), pages.values(), strict=True)
    ]


def _keys(store: FeedStore, feed: FeedSettings, name: str, request_ids: Collection[str]) -> list[str]:
    kind = record_name(name, "pages")
    return [page_key(store, feed, kind, request_id) for request_id in request_ids]


def _decode(record: bytes | None) -> EnrolledPage | None:
    try:
        page = _PAGE.unpack(record) if record else None
    except (NewerFormatError, msgspec.DecodeError, UnicodeError):
        return None
    if page is None or not 0 < len(page.items) == len(page.channels):
        return None
    return page if max(page.channels) < len(page.channel_names) else None
