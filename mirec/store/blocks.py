"""A feed's blocked items, and the audit log of changes to them."""

import math
import time
from collections.abc import Iterable

from mirec.errors import InvalidInputError
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call, mget
from mirec.store.audit import replace_audited
from mirec.store.feed import FeedStore
from mirec.wire.blocks import Block, BlockAuditEntry
from mirec.wire.times import iso

# Every change rewrites the whole list, and every worker then reads it.
MAX_BLOCKS = 10_000

# By item, oldest first: when its block ends, in epoch seconds, or infinity.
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
        stored, revision = await mget(store.redis, [store.key("blocks"), blocks_revision_key(store)])
        self._until = _BLOCKS.unpack(stored) if stored else {}
        self.revision = revision


def blocks_revision_key(store: FeedStore) -> str:
    """The key of a short value that changes whenever the blocks do."""
    return store.key("blocks/revision")


def block_of(item_id: str, until: float) -> Block:
    return Block(item_id, None if until == math.inf else iso(until))


async def change_block(store: FeedStore, item_id: str, until: float | None, *, who: str) -> None:
    """Block an item until a time, which may be infinity, or lift its block if that is None."""
    key = store.key("blocks")
    while True:
        stored = await call(store.redis, "GET", key) or b""
        now = time.time()
        before = _BLOCKS.unpack(stored) if stored else {}
        blocks = {item: end for item, end in before.items() if end > now}
        if blocks.pop(item_id, None) == until:
            return
        if until is None:
            entry = BlockAuditEntry(iso(now), who, "lift", item_id)
        elif len(blocks) < MAX_BLOCKS:
            blocks[item_id] = until
            entry = BlockAuditEntry(iso(now), who, "block", item_id, block_of(item_id, until).until)
        else:
            raise InvalidInputError(
                f"a feed takes at most {MAX_BLOCKS:,} blocks; lift some first", field="item"
            )
        if await replace_audited(
            store.redis,
            key,
            store.key("blocks/audit"),
            read=stored,
            value=_BLOCKS.pack(blocks),
            entries=[_AUDIT.pack(entry)],
            revision_key=blocks_revision_key(store),
        ):
            return


async def read_block_audit(store: FeedStore, *, limit: int) -> list[BlockAuditEntry]:
    """Return the latest audit entries, newest first."""
    stored = await call(store.redis, "LRANGE", store.key("blocks/audit"), 0, limit - 1)
    return [_AUDIT.unpack(entry) for entry in stored]
