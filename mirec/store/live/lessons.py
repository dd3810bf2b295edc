"""Each partition's queue of lessons: the outcomes that have been counted, and are yet to be learned."""

from collections.abc import Sequence
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from mirec.errors import NewerFormatError
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script
from mirec.redis.leases import Write
from mirec.store.counts import PartitionStore

# A batch is closed once it has this many bytes, which is some 130 pages. So a full queue takes about 64 MB.
_BATCH_BYTES = 32_000
_MAX_BATCHES = 2000
# An outcome takes about this many bytes besides its type.
_OUTCOME_BYTES = 4
# A queue that nothing adds to is deleted after a day.
_QUEUE_TTL_MS = 86_400_000

# Removes the oldest batch, and returns it or nil. Redis refuses this script while it is out of memory, so the
# lessons wait until what they teach can be stored.
_TAKE = Script("""#!lua
local queue_key = KEYS[1]

return redis.call('LPOP', queue_key)
""")

# Deletes the oldest batches of a queue that is too long. Returns how many.
_TRIM = Script("""#!lua flags=allow-oom
local queue_key = KEYS[1]
local max_batches = ARGV[1]

local surplus = math.max(redis.call('LLEN', queue_key) - max_batches, 0)
redis.call('LTRIM', queue_key, surplus, -1)
return surplus
""")


class Lesson(Struct, array_like=True, gc=False):
    """New outcomes of one page, each as its slot and type. An exposure stands for any sign of a view."""

    prediction: bytes
    served_ms: int
    outcomes: list[tuple[Annotated[int, Meta(ge=0)], str]]


_LESSONS = VersionedCodec("the outcomes in Redis that are yet to be learned", list[Lesson])


def lesson_writes(store: PartitionStore, lessons: Sequence[Lesson]) -> list[Write]:
    """The writes that queue lessons, to commit with the events that they come from."""
    batches: list[list[Lesson]] = []
    room = 0
    for lesson in lessons:
        if room <= 0:
            batches.append([])
            room = _BATCH_BYTES
        batches[-1].append(lesson)
        room -= len(lesson.prediction) + sum([_OUTCOME_BYTES + len(kind) for _, kind in lesson.outcomes])
    key = store.key("lessons")
    writes: list[Write] = [("RPUSH", key, [_LESSONS.pack(batch)]) for batch in batches]
    return writes and [*writes, ("PEXPIRE", key, [_QUEUE_TTL_MS])]


async def trim_lessons(store: PartitionStore) -> int:
    """Drop the oldest batches if the queue is too long, and return how many."""
    return int(await _TRIM(store.feed.redis, [store.key("lessons")], _MAX_BATCHES))


async def take_lessons(store: PartitionStore) -> list[Lesson] | None:
    """Remove the oldest batch and return it, or None if there is none. A damaged batch has no lessons."""
    stored = await _TAKE(store.feed.redis, [store.key("lessons")])
    try:
        return None if stored is None else _LESSONS.unpack(stored)
    except (NewerFormatError, msgspec.DecodeError, UnicodeError):
        return []
