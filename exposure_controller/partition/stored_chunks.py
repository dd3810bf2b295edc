"""Reads back the chunks of a partition's joiner, under each number of partitions that the feed has had."""

from bisect import bisect_right
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field
from math import inf

from exposure_controller.joining.stored_slots import StoredSlots
from mirec.store.counts import FingerprintChunk, PartitionStore

# Each with the time of its commit, in milliseconds.
Chunks = list[tuple[int, FingerprintChunk]]


@dataclass
class _ChunkStream:
    partitions: int
    batches: AsyncIterator[Chunks]
    slots: StoredSlots
    unread: Chunks = field(default_factory=list)

    @property
    def next_ms(self) -> int:
        return self.unread[0][0]


async def read_chunks(
    store: PartitionStore, partitions: int, partition_counts: Sequence[int]
) -> AsyncIterator[tuple[Chunks, StoredSlots]]:
    """Yield batches of chunks, each with its stream's slots, for `Joiner.restore`.

    Under another number of partitions, any partition may have had this one's pages. Chunks of different
    numbers come in order of time, since a later mark of an action replaces an earlier one.
    """
    is_in_use = store.partition < partitions
    streams = [
        _ChunkStream(
            count,
            PartitionStore(store.feed, source).read_fingerprints(count),
            StoredSlots(is_own=count == partitions),
        )
        for count in partition_counts
        for source in (range(count) if count != partitions and is_in_use else [store.partition])
    ]
    while True:
        for stream in streams:
            stream.unread = stream.unread or await anext(stream.batches, [])
        if not (streams := [stream for stream in streams if stream.unread]):
            return
        oldest = min(streams, key=lambda each: each.next_ms)
        until_ms = min(
            (each.next_ms for each in streams if each.partitions != oldest.partitions), default=inf
        )
        end = bisect_right(oldest.unread, until_ms, key=lambda each: each[0])
        chunks, oldest.unread = oldest.unread[:end], oldest.unread[end:]
        yield chunks, oldest.slots
