"""Runs one feed in one controller process: consumes some of its partitions, and competes to be its leader."""

import asyncio
import secrets
import zlib
from collections.abc import Sequence
from functools import partial

from exposure_controller.context import FeedContext, best_effort_cleanup, run_forever
from exposure_controller.experiments.reporter import Reporter
from exposure_controller.learning.learner import LiveLearner
from exposure_controller.partition.consumer import PartitionConsumer
from exposure_controller.publishing.cost_queries import answer_cost_query
from exposure_controller.publishing.leader import Leader
from mirec.store.controllers import join_controllers, leave_controllers
from mirec.store.data_loss import DataLossDetector
from mirec.store.events import register_partition_count

_HEARTBEAT_SECONDS = 0.4


def assigned_partitions(
    controller: str, controllers: Sequence[str], feed_name: str, partitions: int
) -> set[int]:
    """Return the partitions that `controller` should consume, assigned round-robin.

    The starting point depends on the feed's name, so that single-partition feeds spread over controllers too.
    """
    offset = zlib.crc32(feed_name.encode())
    return {
        partition
        for partition in range(partitions)
        if controllers[(offset + partition) % len(controllers)] == controller
    }


class FeedController:
    """Owns one feed's tasks in this process: a heartbeat, partition consumers, a learner and a `Leader`."""

    def __init__(self, context: FeedContext) -> None:
        self._context = context
        self._id = secrets.token_hex(8)
        self._store = context.store
        self._leader = Leader(context)
        self._loss_detector = DataLossDetector(self._store)
        self._consumers: dict[int, asyncio.Task[None]] = {}
        self._learner = LiveLearner(context, self._consumers.keys()) if context.learns_live else None
        # True once the first heartbeat has succeeded, and has started the other tasks.
        self.started = False

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                await run_forever(partial(self._heartbeat, tasks), "reaching Redis", feed=self._context.name)
        finally:
            await best_effort_cleanup(
                partial(leave_controllers, self._store, self._id), self._loss_detector.leave
            )
            if self._learner:
                await best_effort_cleanup(self._learner.close)

    async def _heartbeat(self, tasks: asyncio.TaskGroup) -> float:
        """Register this controller, rebalance its partitions, and return the seconds to sleep."""
        context = self._context
        leader = self._leader
        await self._loss_detector.check()
        controllers = await join_controllers(self._store, self._id)
        partitions = (await register_partition_count(self._store, context.feed))[-1]
        leader.partitions = max(partitions, leader.partitions)
        leader.controllers = len(controllers)
        assigned = assigned_partitions(self._id, controllers, context.name, partitions)
        for partition in self._consumers.keys() - assigned:
            self._consumers.pop(partition).cancel()
        for partition in assigned - self._consumers.keys():
            consumer = PartitionConsumer(context, partition)
            self._consumers[partition] = tasks.create_task(consumer.run())
        # The leader starts after the first heartbeat, which finds out how many partitions it has to sum.
        if not self.started:
            self.started = True
            tasks.create_task(leader.run())
            if self._learner:
                tasks.create_task(self._learner.run())
            answer = partial(answer_cost_query, context, leader)
            tasks.create_task(run_forever(answer, "answering questions of cost", feed=context.name))
            for name in context.feed.experiments:
                report = partial(self._report, Reporter(context, name))
                tasks.create_task(run_forever(report, "reporting on the experiment", feed=context.name))
        return _HEARTBEAT_SECONDS

    async def _report(self, reporter: Reporter) -> float:
        leader = self._leader
        if leader.term is None or (windows := leader.term.open_windows()) is None:
            return _HEARTBEAT_SECONDS
        return await reporter.publish(leader.term.feed, windows, leader.partitions)
