"""Passes on what a partition's stream holds for another partition."""

from itertools import compress

from exposure_controller.context import FeedContext
from mirec.store.events import EventsRead, append_events, event_partition, forward_receipts


async def forward_misrouted(context: FeedContext, partition: int, read: EventsRead) -> None:
    """Forward the events and pages that belong to another partition, and take them out of `read`.

    A page, its events and their repeats must meet in one joiner. Nothing is forwarded twice, or controllers
    that disagree on the number of partitions would loop.
    """
    store, feed = context.store, context.feed
    if feed.partitions == 1 and partition == 0:
        return
    forwarded = set(map(id, read.forwarded))
    is_local = [event_partition(event, feed) == partition or id(event) in forwarded for event in read.events]
    await append_events(
        store, feed, [*compress(read.events, (not each for each in is_local))], forwarded=True
    )
    read.events = list(compress(read.events, is_local))
    read.arrived_ms = list(compress(read.arrived_ms, is_local))

    for index, receipts in enumerate(read.receipts):
        homes = [route % feed.partitions for route in receipts.routes]
        receipts.routes = []
        for home in set(homes) - {partition}:
            await forward_receipts(store, home, receipts.where([each == home for each in homes]))
            read.receipts[index] = receipts.where([each == partition for each in homes])
