"""Loads a partition's joiner and subscribers from what its last consumer committed."""

import secrets
from dataclasses import dataclass

from exposure_controller.context import FeedContext
from exposure_controller.counting.views import ViewEstimates, ViewTracker, read_view_memory
from exposure_controller.counting.windows import WindowCounter
from exposure_controller.drift.click_drift import ClickDriftMonitor
from exposure_controller.experiments.tallies import ArmTallies
from exposure_controller.joining.joiner import Joiner
from exposure_controller.learning.lessons import LessonQueue
from exposure_controller.migration.old_arms import adopt_old_arms
from exposure_controller.migration.old_pages import OldPages
from exposure_controller.partition.stored_chunks import read_chunks
from exposure_controller.subscriber import Subscriber
from exposure_controller.view_limits import UnseenSlots
from mirec.redis.leases import Lease
from mirec.redis.streams import entry_order
from mirec.store.counts import PartitionProgress, PartitionStore, arm_columns
from mirec.store.drift import PREDICTED_PARTITION
from mirec.store.events import register_partition_count
from mirec.store.experiments.tallies import TallyStore


@dataclass
class PartitionState:
    """What a consumer holds in memory for as long as it has the lease."""

    progress: PartitionProgress
    joiner: Joiner
    # In the order in which they take the outcomes.
    subscribers: list[Subscriber]
    estimates: ViewEstimates
    old_pages: OldPages
    # Every value that the feed's `partitions` setting has had.
    partition_counts: list[int]

    @property
    def is_stale(self) -> bool:
        """Whether there is work even if the stream has nothing new."""
        return self.joiner.has_unplaced or self.estimates.is_due or self.old_pages.has_waiting


async def take_over(context: FeedContext, store: PartitionStore, lease: Lease) -> PartitionState:
    """Load the state, and commit a new epoch. The lease must have been acquired, and is renewed meanwhile."""
    feed = context.feed
    partition_counts = await register_partition_count(context.store, feed)
    stored = await store.read_changes()
    progress, windows = stored.progress, stored.counts
    counted_ms = entry_order(progress.cursor.entry_id)[0]

    joiner = Joiner(feed)
    unseen = UnseenSlots(context.store, joiner, feed.late_events)
    async for chunks, stream in read_chunks(store, feed.partitions, partition_counts):
        joiner.restore(chunks, stream)
        for added_ms, chunk in chunks:
            if chunk.receipts and stream.is_own:
                unseen.restore(chunk.receipts, added_ms, counted_ms=counted_ms)
        await lease.renew()

    memories = {
        column: await read_view_memory(store, column) for column in (None, *arm_columns(feed).values())
    }
    is_old = progress.old_pages_until_ms is None
    if is_old:
        memories |= await adopt_old_arms(context, store.partition, windows, lease)
    old_pages = OldPages(context, store, progress, partition_counts)
    await old_pages.load(joiner)
    views = ViewTracker(feed, memories)
    for _ in views.restore(joiner, counted_ms / 1000):
        await lease.renew()

    counter = WindowCounter(feed, store, progress, windows)
    estimates = ViewEstimates(feed, store, progress, windows, views)
    subscribers: list[Subscriber] = [views, old_pages, counter, estimates, unseen]
    if feed.experiment is not None:
        subscribers.append(
            await ArmTallies.load(feed, TallyStore(context.store, feed.experiment, store.partition))
        )
    if context.learns_live:
        subscribers.append(LessonQueue(store))
    if feed.model is not None and store.partition == PREDICTED_PARTITION:
        subscribers.append(ClickDriftMonitor(context))

    progress.epoch = secrets.token_hex(8)
    await lease.commit(
        [*store.window_writes(progress, windows if is_old else {}), store.progress_write(progress)]
    )
    return PartitionState(progress, joiner, subscribers, estimates, old_pages, partition_counts)
