"""One controller's part in one feed: its fair share of the partitions, and standing by to lead."""

import asyncio
import secrets
import zlib
from collections.abc import Sequence
from functools import partial

from exposure_controller.context import FeedContext, best_effort_cleanup, repeat
from exposure_controller.counting.consumer import PartitionConsumer
from exposure_controller.publishing.cost_queries import answer_cost_query
from exposure_controller.publishing.leader import Leader
from mirec.store.controllers import join_controllers, leave_controllers
from mirec.store.data_loss import DataLossDetector
from mirec.store.events import partition_counts

_HEARTBEAT_SECONDS = 0.4


def share_of(controller: str, controllers: Sequence[str], feed_name: str, partitions: int) -> set[int]:
    """Dealt out in turn. Each feed starts the deal elsewhere, so that feeds of one partition spread too."""
    first = zlib.crc32(feed_name.encode())
    return {at for at in range(partitions) if controllers[(first + at) % len(controllers)] == controller}


class FeedController:
    def __init__(self, context: FeedContext) -> None:
        self._context = context
        self._id = secrets.token_hex(8)
        self._store = context.store
        self._leader = Leader(context)
        self._witness = DataLossDetector(self._store)
        self._holders: dict[int, asyncio.Task[None]] = {}
        self._standing_by = False

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                await repeat(partial(self._heartbeat, tasks), "reaching Redis", feed=self._context.name)
        finally:
            await best_effort_cleanup(partial(leave_controllers, self._store, self._id), self._witness.leave)

    async def _heartbeat(self, tasks: asyncio.TaskGroup) -> float:
        context, leader = self._context, self._leader
        await self._witness.check()
        controllers = await join_controllers(self._store, self._id)
        known = (await partition_counts(self._store, context.feed))[-1]
        leader.partitions, leader.controllers = max(known, leader.partitions), len(controllers)
        share = share_of(self._id, controllers, context.name, known)
        for partition in self._holders.keys() - share:
            self._holders.pop(partition).cancel()
        for partition in share - self._holders.keys():
            self._holders[partition] = tasks.create_task(PartitionConsumer(context, partition).run())
        # Only now is it known how many partitions a leader has to sum.
        if not self._standing_by:
            self._standing_by = True
            tasks.create_task(leader.run())
            answer = partial(answer_cost_query, context, leader)
            tasks.create_task(repeat(answer, "answering questions of cost", feed=context.name))
        return _HEARTBEAT_SECONDS
