"""Gives one partition's events to the arms that served their pages."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence

from redis.exceptions import OutOfMemoryError

from exposure_controller.context import FeedContext
from mirec.experiments.pages import EnrolledPage
from mirec.experiments.report import wanted_actions
from mirec.experiments.tally import Tally
from mirec.redis.keys import partition_of
from mirec.redis.leases import Write
from mirec.store.events import EventsRead, append_events, remembered_ms
from mirec.store.experiments.keys import arm_store
from mirec.store.experiments.pages import find_pages, page_writes
from mirec.store.experiments.tallies import TallyStore
from mirec.structured_log import FailureLog
from mirec.wire.events import CLICK, EXPOSURE, CheckedEvent

logger = logging.getLogger(__name__)

# A prompt event can reach Redis before its page's record. It waits this long, and at most this many wait.
_PAGE_WAIT_MS = 10_000
_MAX_WAITING = 10_000


class Attributor:
    """Adds events to the arms' tallies, and passes them on to the arms that count against their own bounds.

    It keeps nothing in memory, and its writes are committed with the partition's cursor. So each event is
    tallied once, whichever controller has the partition.
    """

    def __init__(self, context: FeedContext, name: str, partition: int) -> None:
        self._context = context
        self._name = name
        self._experiment = context.feed.experiments[name]
        self._wanted_actions = wanted_actions(context.feed, self._experiment)
        self._partition = partition
        self._tallies = TallyStore(context.store, name, partition)
        self._failures = FailureLog(logger, "passing events on to their arms", feed=context.name)

    async def attribute(self, read: EventsRead) -> list[Write]:
        """Return the writes to commit with this read. It is safe to repeat until they have been."""
        if not (read.events or read.uncounted or read.enrolled or read.receipts):
            return []
        store = self._context.store
        feed = self._context.feed
        waited = await self._tallies.read_waiting()
        countable = waited + [(read.through_ms, event) for event in read.events]
        events: dict[str, list[CheckedEvent]] = {request_id: [] for request_id in read.enrolled}
        for event in [*(event for _, event in countable), *read.uncounted]:
            events.setdefault(event.request_id, []).append(event)
        # Only this partition's records can be written under its lease.
        request_ids = [
            each for each in events if each and partition_of(each, feed.partitions) == self._partition
        ]
        found = await find_pages(store, feed, self._name, request_ids)
        pages = {key: page for key, page in found.enrolled.items() if page.arm in self._experiment.arms}
        await self._pass_on([event for _, event in countable], pages)

        increments: dict[str, Tally] = defaultdict(Tally)
        changed = {key: page for key, page in pages.items() if page.count(events[key], increments[page.arm])}
        writes = page_writes(store, feed, self._name, changed)
        for arm, increment in increments.items():
            writes += await self._tally_writes(arm, increment)
        waiting = [
            (since_ms, event)
            for since_ms, event in countable
            if event.request_id in found.unknown and since_ms > read.through_ms - _PAGE_WAIT_MS
        ]
        if waited or waiting:
            writes.append(self._tallies.waiting_write(waiting[-_MAX_WAITING:], remembered_ms(feed)))
        return writes

    async def _pass_on(self, events: Sequence[CheckedEvent], pages: Mapping[str, EnrolledPage]) -> None:
        """Append exposures and clicks to their arms' streams, whose consumers recognise any repeats."""
        by_arm: dict[str, list[CheckedEvent]] = {arm: [] for arm in self._context.feed.counted_arms}
        for event in events:
            page = pages.get(event.request_id)
            if page and page.arm in by_arm and event.type in (EXPOSURE, CLICK):
                by_arm[page.arm].append(event)
        try:
            for arm, batch in by_arm.items():
                await append_events(
                    arm_store(self._context.store, self._name, arm), self._context.feed, batch
                )
            self._failures.succeeded()
        # The feed's counting must go on, since that is what frees memory.
        except OutOfMemoryError as error:
            self._failures.failed(error)

    async def _tally_writes(self, arm: str, increment: Tally) -> list[Write]:
        if not increment.totals:
            return []
        tally = (await self._tallies.read([arm], list(increment.totals)))[arm]
        known_users = dict(tally.users)
        tally.add(increment)
        for totals in tally.totals.values():
            totals.limit_actions(self._wanted_actions)
        tally.users = {key: sample for key, sample in tally.users.items() if sample != known_users.get(key)}
        return self._tallies.writes(arm, tally)
