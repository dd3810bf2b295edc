"""Takes an arm's counts, view rates and prices from the feed of its own that it used to be."""

from exposure_controller.context import FeedContext
from exposure_controller.counting.views import read_view_memory
from exposure_controller.counting.windows import WindowCounter
from exposure_controller.joining.joiner import Joiner
from exposure_controller.joining.stored_slots import StoredSlots
from exposure_controller.views import ViewMemory
from mirec.redis.leases import Lease
from mirec.store.counts import PartitionStore, Span, WindowCounts, arm_columns
from mirec.store.events import EventsRead, EventStream
from mirec.store.feed import FeedStore


def old_arm_store(store: FeedStore, arm_key: str) -> FeedStore:
    return FeedStore(store.redis, store.keys, f"{store.name}/{arm_key}")


async def adopt_old_arms(
    context: FeedContext, partition: int, windows: dict[Span, WindowCounts], lease: Lease
) -> dict[str | None, ViewMemory | None]:
    """Put each arm's counts in its column of `windows`, and return what was known of its views.

    The events that had been passed on to an arm's stream, and not read there, are counted first.
    """
    feed = context.feed
    memories: dict[str | None, ViewMemory | None] = {}
    for column in arm_columns(feed).values():
        store = PartitionStore(old_arm_store(context.store, column), partition)
        stored = await store.read_changes()
        joiner, slots = Joiner(feed), StoredSlots()
        async for chunks in store.read_fingerprints(feed.partitions):
            joiner.restore(chunks, slots)
            await lease.renew()
        counter = WindowCounter(feed, store, stored.progress, stored.counts)
        stream = EventStream(store.feed, feed, context.settings.limits, partition)
        read = EventsRead(stored.progress.cursor)
        while not read.caught_up:
            read = await stream.read(read.cursor)
            counter.take(joiner.join(read)[0])
            await lease.renew()
        for span, counts in stored.counts.items():
            windows.setdefault(span, WindowCounts()).arms[column] = counts
        memories[column] = await read_view_memory(store, None)
    return memories
