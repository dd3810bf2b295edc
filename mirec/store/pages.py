"""The page streams. Rankers append the pages that they served, and the archiver reads and trims them."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from mirec.allocation.receipts import ServedPage
from mirec.errors import require_version
from mirec.logs.records import LoggedPage, Shown
from mirec.parsing.times import LATEST_MS
from mirec.redis.connection import Script
from mirec.redis.keys import Keys, partition_of
from mirec.redis.streams import BYTES_PER_CALL, Cursor, Stream, StreamRead, advance
from mirec.settings import FeedSettings
from mirec.store.events import RECEIPTS_CODEC
from mirec.store.feed import FeedStore
from mirec.store.receipts import feed_receipts

# An entry has one field, which is named after this version ("v1") and holds the page as JSON.
ENTRY_VERSION = 1
# With two archivers, one that has stopped keeps the other from trimming the stream for this long.
_FORGET_READER_MS = 600_000

# Appends pages to a stream, then drops the oldest until the stream fits its budget. Returns nothing.
# The budget is in bytes, because pages differ in size a thousandfold.
_APPEND = Script("""#!lua
local stream_key = KEYS[1]
-- A list with the number of bytes appended before each entry of the stream, and last the total appended.
local offsets_key = KEYS[2]
local budget_bytes = ARGV[1]
local field_name = ARGV[2]
local first_page = 3  -- The rest of ARGV are the pages.

local total_bytes = tonumber(redis.call('LINDEX', offsets_key, -1))
if not total_bytes then
  total_bytes = 0
  redis.call('RPUSH', offsets_key, 0)
end
for i = first_page, #ARGV do
  redis.call('XADD', stream_key, '*', field_name, ARGV[i])
  total_bytes = total_bytes + #ARGV[i]
  redis.call('RPUSH', offsets_key, string.format('%.0f', total_bytes))
end
-- Drop the offsets of entries that an archiver has trimmed.
redis.call('LTRIM', offsets_key, -redis.call('XLEN', stream_key) - 1, -1)

-- The stream's size is the total less its first offset.
local over_budget = false
while total_bytes - redis.call('LINDEX', offsets_key, 0) > tonumber(budget_bytes) do
  redis.call('LPOP', offsets_key)
  over_budget = true
end
if over_budget then redis.call('XTRIM', stream_key, 'MAXLEN', redis.call('LLEN', offsets_key) - 1) end
""")

_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(LoggedPage).decode


class PageEntry(NamedTuple):
    """A page encoded as JSON, with the request id that decides its partition."""

    request_id: str
    text: bytes


def page_entry(page: LoggedPage) -> PageEntry:
    return PageEntry(page.request_id, _encode(page))


def keeps_brief_pages(feed: FeedSettings) -> bool:
    """Whether a page that is not logged whole leaves a brief one, for an experiment or live learning."""
    return feed.log_sample > 0 and bool(feed.experiment or (feed.learn_live and feed.model))


def packed_receipt(feed: FeedSettings, served: ServedPage) -> bytes:
    """A page's receipt, as `LoggedPage.receipt` holds it."""
    return RECEIPTS_CODEC.pack(feed_receipts(feed, [served]))


def brief_entry(feed: FeedSettings, served: ServedPage) -> PageEntry | None:
    """The entry of a page that is not logged whole, or None if the feed needs none."""
    if not (served.item_ids and keeps_brief_pages(feed)):
        return None
    names = list(feed.channels)
    page = LoggedPage(
        served.request_id,
        int(served.served_at * 1000),
        channels={},
        shown=[Shown(names[channel], 0) for channel in served.channels],
        user_id=served.user_id,
        receipt=packed_receipt(feed, served),
        used_stored_history=not served.has_own_history,
        brief_ids=list(served.item_ids),
    )
    return page_entry(page)


def is_sampled(request_id: str, share: float) -> bool:
    """Whether a request's page is logged, when the fraction `share` of all pages is.

    It depends on the id alone, so the archiver can tell which events never had a logged page.
    """
    if share >= 1:
        return True
    return int.from_bytes(hashlib.blake2b(request_id.encode(), digest_size=4).digest()) < share * 2**32


def pages_key(keys: Keys, feed_name: str, partition: int) -> str:
    return keys.partition(feed_name, partition, "pages")


async def append_pages(
    store: FeedStore,
    feed: FeedSettings,
    pages: Sequence[PageEntry],
    *,
    budget_bytes: int,
) -> None:
    """Append each page to its partition's stream, dropping that stream's oldest beyond `budget_bytes`.

    Sending pages again is safe, because the archiver deduplicates them.
    """
    entries: dict[int, list[bytes]] = defaultdict(list)
    for page in pages:
        entries[partition_of(page.request_id, feed.partitions)].append(page.text)
    for partition, texts in entries.items():
        per_call = max(1, BYTES_PER_CALL // max(map(len, texts)))
        script_keys = [
            pages_key(store.keys, store.name, partition),
            store.partition_key(partition, "pages/bytes"),
        ]
        for start in range(0, len(texts), per_call):
            await _APPEND(
                store.redis, script_keys, budget_bytes, f"v{ENTRY_VERSION}", *texts[start : start + per_call]
            )


@dataclass
class PagesRead(StreamRead):
    """The result of one read of a page stream."""

    # Each page with the time at which it reached Redis, in milliseconds.
    pages: list[tuple[LoggedPage, int]] = field(default_factory=list)
    # How many entries could not be decoded.
    unreadable: int = 0


class PageStream(Stream):
    """One partition's page stream, for a reader that keeps its own cursor."""

    def __init__(self, store: FeedStore, partition: int) -> None:
        readers_key = store.partition_key(partition, "pages/readers")
        super().__init__(store.redis, pages_key(store.keys, store.name, partition), readers_key)

    async def read(self, cursor: Cursor) -> PagesRead:
        """Read the pages after `cursor` without blocking.

        Raises NewerFormatError at a page that a later release wrote. It stays there for that release to read.
        """
        result = PagesRead(cursor)

        def consume(fields: list[bytes]) -> bool:
            if (page := _decode_entry(fields)) is None:
                result.unreadable += 1
            else:
                result.pages.append((page, result.through_ms))
            return False

        await advance(self._redis, self._key, result, consume)
        return result

    async def release(self, reader: str, archived: Cursor) -> None:
        """Record how far this reader has archived, and delete the pages that no reader still needs."""
        await self.register_reader(reader, archived)
        await self._trim(archived, unclaimed_ms=0, forget_reader_ms=_FORGET_READER_MS)


def _decode_entry(fields: list[bytes]) -> LoggedPage | None:
    """Return the page in a stream entry, or None if the entry is malformed."""
    name, text = fields[:2]
    if name[:1] != b"v" or not name[1:9].isdigit():
        return None
    require_version("an entry of the page stream", found=int(name[1:9]), supported=ENTRY_VERSION)
    try:
        # Features stay as raw JSON, so only this conversion to text catches invalid UTF-8 in them.
        page = _decode(text if text.isascii() else text.decode())
        is_whole = len(page.shown_ids()) == len(page.shown)
    except (msgspec.DecodeError, UnicodeError, RecursionError, LookupError):
        return None
    return page if is_whole and 0 <= page.timestamp_ms <= LATEST_MS else None
