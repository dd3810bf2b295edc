"""The page streams: rankers append the pages that they served, and the archiver takes them away."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from mirec.errors import require_version
from mirec.logs.records import LoggedPage
from mirec.redis.connection import Script
from mirec.redis.keys import Keys, partition_of
from mirec.redis.streams import BYTES_PER_CALL, Cursor, Stream, StreamRead
from mirec.settings import FeedSettings
from mirec.store.feed import FeedStore
from mirec.wire.times import LATEST_MS

# An entry's one field is named after its version, and holds the page as JSON.
ENTRY_VERSION = 1
# A second archive that has stopped holds the first one's pages in Redis for this long.
_FORGET_READER_MS = 600_000

# Pages differ in size a thousandfold, so the cap is in bytes. KEYS[2] lists, for each entry still in the
# stream, how many bytes had been appended before it; its last value is the total.
_APPEND = Script("""#!lua
local total = tonumber(redis.call('LINDEX', KEYS[2], -1))
if not total then total = 0 redis.call('RPUSH', KEYS[2], 0) end
for i = 3, #ARGV do
  redis.call('XADD', KEYS[1], '*', ARGV[2], ARGV[i])
  total = total + #ARGV[i]
  redis.call('RPUSH', KEYS[2], string.format('%.0f', total))
end
redis.call('LTRIM', KEYS[2], -redis.call('XLEN', KEYS[1]) - 1, -1)
local over = false
while total - redis.call('LINDEX', KEYS[2], 0) > tonumber(ARGV[1]) do
  redis.call('LPOP', KEYS[2])
  over = true
end
if over then redis.call('XTRIM', KEYS[1], 'MAXLEN', redis.call('LLEN', KEYS[2]) - 1) end
""")

_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(LoggedPage).decode


class PageEntry(NamedTuple):
    request_id: str
    text: bytes


def page_entry(page: LoggedPage) -> PageEntry:
    return PageEntry(page.request_id, _encode(page))


def is_sampled(request_id: str, share: float) -> bool:
    """Follows from the id alone, so the archiver knows which events never had a logged page."""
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
    """Past the budget a partition's oldest pages go. Sending pages again is safe: they are archived once."""
    entries: dict[int, list[bytes]] = defaultdict(list)
    for page in pages:
        entries[partition_of(page.request_id, feed.partitions)].append(page.text)
    for partition, texts in entries.items():
        per_call = max(1, BYTES_PER_CALL // max(map(len, texts)))
        stored_at = [
            pages_key(store.keys, store.name, partition),
            store.partition_key(partition, "pages/bytes"),
        ]
        for start in range(0, len(texts), per_call):
            await _APPEND(
                store.redis, stored_at, budget_bytes, f"v{ENTRY_VERSION}", *texts[start : start + per_call]
            )


@dataclass
class PagesRead(StreamRead):
    # Each with the time at which it reached Redis.
    pages: list[tuple[LoggedPage, int]] = field(default_factory=list)
    unreadable: int = 0


class PageStream(Stream):
    """One partition's stream, for a reader that keeps its own cursor."""

    def __init__(self, store: FeedStore, partition: int) -> None:
        readers_key = store.partition_key(partition, "pages/readers")
        super().__init__(store.redis, pages_key(store.keys, store.name, partition), readers_key)

    async def read(self, cursor: Cursor) -> PagesRead:
        """Raises NewerFormatError at a later release's page, which then stays for that release to read."""
        step = PagesRead(cursor)

        def take(fields: list[bytes]) -> bool:
            if (page := _page_in(fields)) is None:
                step.unreadable += 1
            else:
                step.pages.append((page, step.through_ms))
            return False

        await self._advance(step, take)
        return step

    async def release(self, reader: str, archived: Cursor) -> None:
        await self.hold(reader, archived)
        await self._trim(archived, unclaimed_ms=0, forget_reader_ms=_FORGET_READER_MS)


def _page_in(fields: list[bytes]) -> LoggedPage | None:
    name, text = fields[:2]
    if name[:1] != b"v" or not name[1:9].isdigit():
        return None
    require_version("an entry of the page stream", found=int(name[1:9]), supported=ENTRY_VERSION)
    try:
        # Features are not parsed, so nothing else would notice bytes in them that are not text.
        page = _decode(text if text.isascii() else text.decode())
        page.shown_ids()
    except (msgspec.DecodeError, UnicodeError, RecursionError, LookupError):
        return None
    return page if 0 <= page.timestamp_ms <= LATEST_MS else None
