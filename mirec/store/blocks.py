"""A feed's blocked items, and the audit log of changes to them."""

import math
import time
from collections.abc import Iterable
from contextlib import suppress

from redis.exceptions import ResponseError

from mirec.errors import InvalidInputError
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call, mget
from mirec.settings.values import DAY_SECONDS
from mirec.store.audit import AUDIT_ENTRIES, replace_audited
from mirec.store.feed import FeedStore
from mirec.wire.blocks import Block, BlockAuditEntry
from mirec.wire.times import iso

# Every change rewrites the whole list, and every worker then reads it.
MAX_BLOCKS = 10_000
_CLOCK_SKEW_SECONDS = 3600
_RESTORER = "a ranker, after Redis lost it"

# By item, oldest first: when its block ends, in epoch seconds, or infinity. Lifted and ended
# blocks stay listed for a day, so that a worker can tell one that was lifted from one that Redis has lost.
_BLOCKS = VersionedCodec("the blocked items in Redis", dict[str, float])
_AUDIT = VersionedCodec("the audit of blocks", BlockAuditEntry)


class Blocklist:
    """A copy of a feed's blocks."""

    def __init__(self) -> None:
        # What `blocks_revision_key` held when this copy was read.
        self.revision: bytes | None = None
        self._until: dict[str, float] = {}

    def among(self, item_ids: Iterable[str]) -> set[str]:
        """Return those of the items that are blocked now."""
        if not self._until:
            return set()
        now = time.time()
        return {item for item in self._until.keys() & item_ids if self._until[item] > now}

    def in_force(self) -> list[Block]:
        now = time.time()
        return [block_of(item, until) for item, until in reversed(self._until.items()) if until > now]

    async def refresh(self, store: FeedStore) -> None:
        """Read the blocks. Any of this copy's that Redis has lost stay in force, and are stored again."""
        stored, revision = await mget(store.redis, [store.key("blocks"), blocks_revision_key(store)])
        read = _BLOCKS.unpack(stored) if stored else {}
        now = time.time()
        lost = {item: until for item, until in self._until.items() if until > now and item not in read}
        self._until = lost | read
        if lost:
            # The revision stays as it was, so the next poll comes here again, and retries a refused write.
            entries = [_entry(item, until, _RESTORER) for item, until in lost.items()]
            with suppress(ResponseError):
                await _replace(store, stored or b"", self._until, entries[-AUDIT_ENTRIES:])
        else:
            self.revision = revision


def blocks_revision_key(store: FeedStore) -> str:
    """The key of a short value that changes whenever the blocks do."""
    return store.key("blocks/revision")


def block_of(item_id: str, until: float) -> Block:
    return Block(item_id, None if until == math.inf else iso(until))


async def change_block(store: FeedStore, item_id: str, until: float | None, *, who: str) -> None:
    """Block an item until a time, which may be infinity, or lift its block if that is None."""
    while True:
        stored = await call(store.redis, "GET", store.key("blocks")) or b""
        now = time.time()
        before = _BLOCKS.unpack(stored) if stored else {}
        blocks = {item: end for item, end in before.items() if end > now}
        if blocks.pop(item_id, None) == until:
            return
        if until is not None and len(blocks) >= MAX_BLOCKS:
            raise InvalidInputError(
                f"a feed takes at most {MAX_BLOCKS:,} blocks; lift some first", field="item"
            )
        ended = [(item, end) for item, end in before.items() if now - DAY_SECONDS < end <= now]
        # A lift is dated back, so that it has ended by the clock of every worker.
        changed = {item_id: now - _CLOCK_SKEW_SECONDS if until is None else until}
        listed = {item: end for item, end in ended[-MAX_BLOCKS:] if item != item_id} | blocks | changed
        if await _replace(store, stored, listed, [_entry(item_id, until, who)]):
            return


def _entry(item_id: str, until: float | None, who: str) -> BlockAuditEntry:
    if until is None:
        return BlockAuditEntry(iso(time.time()), who, "lift", item_id)
    return BlockAuditEntry(iso(time.time()), who, "block", item_id, block_of(item_id, until).until)


async def _replace(
    store: FeedStore, read: bytes, blocks: dict[str, float], entries: list[BlockAuditEntry]
) -> bool:
    return await replace_audited(
        store.redis,
        store.key("blocks"),
        store.key("blocks/audit"),
        read=read,
        value=_BLOCKS.pack(blocks),
        entries=map(_AUDIT.pack, entries),
        revision_key=blocks_revision_key(store),
    )


async def read_block_audit(store: FeedStore, *, limit: int) -> list[BlockAuditEntry]:
    """Return the latest audit entries, newest first."""
    stored = await call(store.redis, "LRANGE", store.key("blocks/audit"), 0, limit - 1)
    return [_AUDIT.unpack(entry) for entry in stored]
