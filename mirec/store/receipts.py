"""Sends the receipts of served pages to the event streams, and indexes them by request id for the rankers.

A page's marker is the part of its receipt that a ranker needs before it answers a report of events.
"""

import struct
import zlib
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

from mirec.allocation.receipts import SLOT_BYTES, EntryId, Receipts, ServedPage, item_hashes, receipts_of
from mirec.redis.connection import Script, mget
from mirec.redis.keys import partition_of
from mirec.redis.streams import entry_order
from mirec.settings import FeedSettings
from mirec.store.events import (
    EMERGENCY_ENTRIES,
    RECEIPTS_CODEC,
    RECEIPTS_FIELD,
    events_key,
    remembered_ms,
    to_each_partition,
)
from mirec.store.feed import FeedStore

# A marker begins with its flags, the time of serving in two parts, a token of its worker, and the length of
# the user's id. That id follows, and then, if events may come from untrusted senders, a tag for each item.
_HEAD = struct.Struct("<BHIHH")
# The flags of a marker of the first releases, which began with a digit, are none of these.
_HAS_OWN_HISTORY = 1
_HAS_TAGS = 2
_ALL_FLAGS = _HAS_OWN_HISTORY | _HAS_TAGS
_TAG_BYTES = 4
# A retry adds its items' tags to the marker until that is this long.
_MAX_MARKER_BYTES = 4096

# Writes the pages' markers, and appends one stream entry with their receipts. Returns {the entry's id, a
# string with "1" for each page whose request id another page had marked and "0" for the others}.
_APPEND = Script("""#!lua
local stream_key = KEYS[1]
local max_entries = ARGV[1]
local ttl_ms = ARGV[2]
local max_marker_bytes = tonumber(ARGV[3])
local field_name = ARGV[4]
local receipts = ARGV[5]
-- The rest of KEYS are the pages' markers. The rest of ARGV are each one's head, and its items' tags.
local first_marker = 2
local first_head = 6

local retries = {}
local repeats = {}
for page = 0, #KEYS - first_marker do
  local key = KEYS[first_marker + page]
  local head, tags = ARGV[first_head + 2 * page], ARGV[first_head + 2 * page + 1]
  local earlier = redis.call('SET', key, head .. tags, 'NX', 'GET', 'PX', ttl_ms)
  -- A page that is sent again after a lost reply finds its own head.
  local is_retry = earlier and earlier:sub(1, #head) ~= head
  if is_retry and #earlier < max_marker_bytes and earlier:byte() < 48 then
    redis.call('SET', key, earlier .. tags, 'KEEPTTL')
  end
  retries[page + 1] = is_retry and '1' or '0'
  -- To the controller, a page that is sent again is a retry too.
  repeats[page + 1] = earlier and '1' or '0'
end
local entry_id = redis.call('XADD', stream_key, 'MAXLEN', '~', max_entries, '*',
  field_name, receipts, 'retries', table.concat(repeats))
return {entry_id, table.concat(retries)}
""")


class Marker(NamedTuple):
    """What a ranker knows of a served page. All but its existence may be unknown, as in the defaults."""

    served_ms: int = 0
    user_id: str | None = None
    has_own_history: bool = False
    tags: bytes | None = None

    @classmethod
    def of(cls, page: ServedPage, *, with_tags: bool) -> "Marker":
        tags = _tags(page.hashes) if with_tags else None
        return cls(int(page.served_at * 1000), page.user_id, page.has_own_history, tags)

    @property
    def slots(self) -> int:
        return len(self.tags or b"") // _TAG_BYTES

    def shows(self, request_id: str, item_id: str) -> bool:
        return _tags(item_hashes([request_id], [item_id])) in (self.tags or b"")


class OnStored(Protocol):
    """Told where a page's receipt is, and whether some worker had served its request id before."""

    def __call__(self, page: ServedPage, partition: int, entry_id: EntryId, *, is_retry: bool) -> None: ...


def feed_receipts(feed: FeedSettings, pages: Sequence[ServedPage]) -> Receipts:
    return receipts_of(pages, list(feed.channels), feed.usage_keys, are_seen=feed.count == "served")


async def append_receipts(
    store: FeedStore,
    feed: FeedSettings,
    worker_id: str,
    on_stored: OnStored,
    pages: Sequence[ServedPage],
    *,
    with_tags: bool = False,
) -> None:
    """Store the pages that are not stored yet, one entry for each partition. Sending again is safe."""
    by_partition = defaultdict(list)
    for page in pages:
        if page.stored_in is None:
            by_partition[partition_of(page.request_id, feed.partitions)].append(page)
    salt = zlib.crc32(worker_id.encode())

    async def append(partition: int, pages: list[ServedPage]) -> None:
        markers = [marker_key(store, partition, page.request_id) for page in pages]
        entry_id, retries = await _APPEND(
            store.redis,
            [events_key(store.keys, store.name, partition), *markers],
            EMERGENCY_ENTRIES,
            remembered_ms(feed),
            _MAX_MARKER_BYTES,
            RECEIPTS_FIELD,
            RECEIPTS_CODEC.pack(feed_receipts(feed, pages)),
            *(part for page in pages for part in _pack(page, salt, with_tags=with_tags)),
        )
        stored_as = entry_order(entry_id)
        for page, flag in zip(pages, retries.decode(), strict=True):
            on_stored(page, partition, stored_as, is_retry=flag == "1")

    await to_each_partition(append, by_partition)


async def read_markers(
    store: FeedStore, partition_counts: Collection[int], request_ids: Collection[str]
) -> dict[str, Marker]:
    """Find the pages' markers, wherever any of these values of `partitions` would have put them."""
    request_id_by_key = {
        marker_key(store, partition_of(request_id, partitions), request_id): request_id
        for request_id in request_ids
        for partitions in partition_counts
    }
    stored = await mget(store.redis, list(request_id_by_key)) if request_ids else []
    return {
        request_id: _unpack(marker)
        for request_id, marker in zip(request_id_by_key.values(), stored, strict=True)
        if marker
    }


def marker_key(store: FeedStore, partition: int, request_id: str, kind: str = "served") -> str:
    return store.partition_key(partition, f"{kind}/{item_hashes([request_id], ['']).hex()}")


def _tags(hashes: bytes) -> bytes:
    """The last bytes of each of the slots' hashes."""
    return b"".join(
        [hashes[end - _TAG_BYTES : end] for end in range(SLOT_BYTES, len(hashes) + 1, SLOT_BYTES)]
    )


def _pack(page: ServedPage, salt: int, *, with_tags: bool) -> tuple[bytes, bytes]:
    """A marker's head with the user's id, and its tags."""
    user = (page.user_id or "").encode()
    served_ms, microseconds = divmod(int(page.served_at * 1e6), 1000)
    flags = _HAS_OWN_HISTORY * page.has_own_history | _HAS_TAGS * with_tags
    head = _HEAD.pack(flags, *divmod(served_ms, 2**32), (salt + microseconds) % 2**16, len(user))
    return head + user, _tags(page.hashes) if with_tags else b""


def _unpack(marker: bytes) -> Marker:
    if marker[0] > _ALL_FLAGS or len(marker) < _HEAD.size:
        return Marker()
    flags, high_ms, low_ms, _, user_bytes = _HEAD.unpack_from(marker)
    user, tags = marker[_HEAD.size :][:user_bytes], marker[_HEAD.size + user_bytes :]
    return Marker(
        high_ms << 32 | low_ms,
        user.decode(errors="replace") or None,
        bool(flags & _HAS_OWN_HISTORY),
        tags if flags & _HAS_TAGS else None,
    )
