"""Passes on what a partition's stream holds for another partition."""

from itertools import compress

from exposure_controller.context import FeedContext
from mirec.store.events import (
    EventsRead,
    append_events,
    append_late_actions,
    event_partition,
    forward_receipts,
)
from mirec.wire.events import CheckedEvent


async def forward_misrouted(context: FeedContext, partition: int, read: EventsRead) -> None:
    """Forward the events and pages that belong to another partition, and take them out of `read`.

    A page, its events and their repeats must meet in one joiner. What has been forwarded since this consumer
    started is not forwarded again, or controllers that disagree on the number of partitions would loop.
    """
    store, feed = context.store, context.feed
    if feed.partitions == 1 and partition == 0:
        return
    forwarded = set(map(id, read.forwarded))

    def belongs_here(event: CheckedEvent) -> bool:
        return event_partition(event, feed) == partition or id(event) in forwarded

    is_local = list(map(belongs_here, read.events))
    misrouted = [event for event, stays in zip(read.events, is_local, strict=True) if not stays]
    await append_events(store, feed, misrouted, forwarded=True)
    read.events = list(compress(read.events, is_local))
    read.arrived_ms = list(compress(read.arrived_ms, is_local))

    late = [action for action, _ in read.late_actions if not belongs_here(action.event)]
    await append_late_actions(store, feed, late, forwarded=True)
    read.late_actions = [each for each in read.late_actions if belongs_here(each[0].event)]

    for index, receipts in enumerate(read.receipts):
        homes = [route % feed.partitions for route in receipts.routes]
        for home in set(homes) - {partition}:
            await forward_receipts(store, home, receipts.where([each == home for each in homes]))
            read.receipts[index] = receipts.where([each == partition for each in homes])
        read.receipts[index].routes = []
