"""Completes the outcomes of pages whose receipts have no arm or predictions, from their other records."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import msgspec
from msgspec import Struct

from exposure_controller.context import FeedContext
from exposure_controller.joining.fingerprints import hashes_of
from exposure_controller.joining.joiner import Joiner
from exposure_controller.joining.outcomes import NO_ARM, Joined, Outcomes, PageDetails
from exposure_controller.subscriber import Subscriber
from mirec.allocation.receipts import NO_UNIT, Receipts, arm_key, item_hashes
from mirec.errors import NewerFormatError
from mirec.experiments.tally import Unit
from mirec.features.tokens import token
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call, mget
from mirec.redis.keys import partition_of
from mirec.redis.leases import Write
from mirec.store.counts import PartitionProgress, PartitionStore
from mirec.store.events import EventsRead, remembered_ms
from mirec.store.experiments.keys import record_name
from mirec.store.live.predictions import PREDICTION_CODEC, Prediction
from mirec.store.live.users import LiveUser
from mirec.store.receipts import marker_key
from mirec.wire.events import CLICK, EXPOSURE, CheckedEvent

_Record = TypeVar("_Record")

# An event that has not been joined is looked up again for this long, in case its receipt is on its way.
_RECEIPT_WAIT_MS = 10_000
# In a slot's `progress`: the bit for its view, where its age group starts, and its first action's bit.
_VIEWED = 1
_AGE_SHIFT = 2
_FIRST_ACTION = 32


class _EnrolledPage(Struct, array_like=True):
    arm: str
    unit: Unit | None
    # The tokens of the items' ids, and a byte for each that is an index into `channel_names`.
    items: list[int]
    channels: bytes
    channel_names: list[str]
    is_counted: bool = False
    # The events that were tallied, by type and then by token, each with its largest value.
    events: dict[str, dict[int, float]] = {}


class _LearnedPage(Struct, array_like=True):
    model: str
    actions: list[str]
    channel_row_count: int
    served_ms: int
    user: LiveUser | None
    items: list[int]
    channel_rows: list[int]
    values: bytes
    progress: list[int]


class _OldPage(NamedTuple):
    enrolled: _EnrolledPage | None
    learned: _LearnedPage | None


_ENROLLED = VersionedCodec("an enrolled page in Redis", _EnrolledPage)
_LEARNED = VersionedCodec("a page's predictions in Redis", _LearnedPage)
_WAITING = VersionedCodec("the exposures in Redis that wait for their pages", list[tuple[CheckedEvent, int]])
_UNTALLIED = VersionedCodec("an experiment's waiting events in Redis", list[tuple[int, CheckedEvent]])


class OldPages(Subscriber):
    """Changes the outcomes for the subscribers after it. An arm's view rates are measured before it.

    It works only while such pages can still get events, as `old_pages_until_ms` says.
    """

    def __init__(
        self,
        context: FeedContext,
        store: PartitionStore,
        progress: PartitionProgress,
        partition_counts: Sequence[int],
    ) -> None:
        self._context = context
        self._progress_key = store.key("progress")
        self._untallied_key = store.key(record_name(context.feed.experiment or "", "waiting"))
        self._progress = progress
        self._partition_counts = partition_counts
        # Events that the last consumer had not counted yet, each with its arrival.
        self._waiting: list[tuple[CheckedEvent, int]] = []
        self._unjoined: list[tuple[CheckedEvent, int]] = []
        self._deletions: list[Write] = []
        # For the read in hand: each slot's item token and page, and the pages that are new to the report.
        self._slots: dict[int, tuple[int, _OldPage]] = {}
        self._enrolled: list[tuple[str, int]] = []

    async def load(self, joiner: Joiner) -> None:
        """Take on the events that the last consumer held for their pages. The joiner must be restored."""
        progress, redis = self._progress, self._context.store.redis
        seconds, _ = await call(redis, "TIME")
        now_ms = 1000 * int(seconds)
        if progress.old_pages_until_ms is None:
            # A partition that is new may have taken over the pages of others.
            has_pages = progress.revision or len(self._partition_counts) > 1
            progress.old_pages_until_ms = now_ms + remembered_ms(self._context.feed) if has_pages else 0
        if not progress.old_pages_until_ms:
            return
        self._waiting = _decode(_WAITING, await call(redis, "HGET", self._progress_key, "waiting")) or []
        untallied = _decode(_UNTALLIED, await call(redis, "GET", self._untallied_key)) or []
        # Windows have had these exposures and clicks, and arms have not.
        self._unjoined = [(event, now_ms) for _, event in untallied if event.type in (EXPOSURE, CLICK)]
        self._waiting += [(event, at_ms) for at_ms, event in untallied if event.type not in (EXPOSURE, CLICK)]
        joiner.restore_stray_clicks([event for _, event in untallied if event.type == CLICK], now_ms)
        self._deletions = [("HDEL", self._progress_key, ["waiting"]), ("DEL", self._untallied_key, [])]

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    async def look_up(self, read: EventsRead) -> None:
        """Fetch the records of a read's pages, before it is joined. Pages that had no receipt get one."""
        feed = self._context.feed
        if read.has_old_pages:
            self._progress.old_pages_until_ms = read.through_ms + remembered_ms(feed)
        self._slots, self._enrolled = {}, []
        if read.through_ms > (self._progress.old_pages_until_ms or 0) and not self._waiting:
            self._unjoined = []
            return
        read.events = [event for event, _ in self._waiting] + read.events
        read.arrived_ms = [arrived_ms for _, arrived_ms in self._waiting] + read.arrived_ms
        recent = [each for each in self._unjoined if each[1] > read.through_ms - _RECEIPT_WAIT_MS]
        self._unjoined = recent + list(zip(read.events, read.arrived_ms, strict=True))
        events = [event for event, _ in self._unjoined]
        pages = await self._read({*read.old_enrolled, *(event.request_id for event in events)})
        for event, slot in zip(events, hashes_of(events).tolist(), strict=True):
            if (page := pages.get(event.request_id)) and any(page):
                self._slots[slot] = token(event.item_id), page
                if feed.count == "served":
                    read.receipts += _receipts_for(event, page, read.through_ms)
        for request_id in set(read.old_enrolled) & pages.keys():
            if (enrolled := pages[request_id].enrolled) and enrolled.unit and not enrolled.is_counted:
                self._enrolled.append((arm_key(feed.experiment or "", enrolled.arm), enrolled.unit.packed))

    def take(self, joined: Joined) -> list[Write]:
        joined.enrolled += self._enrolled
        for outcomes in joined.outcomes if self._slots else ():
            for index, slot in enumerate(outcomes.slots.hashes.tolist()):
                if slot in self._slots:
                    self._complete(outcomes, index, *self._slots[slot])
        if self._unjoined:
            done = {slot for outcomes in joined.outcomes for slot in outcomes.slots.hashes.tolist()}
            slots = hashes_of([event for event, _ in self._unjoined]).tolist()
            self._unjoined = [
                each for each, slot in zip(self._unjoined, slots, strict=True) if slot not in done
            ]
        deletions, self._deletions, self._waiting = self._deletions, [], []
        return deletions

    async def _read(self, request_ids: set[str]) -> dict[str, _OldPage]:
        """The records of the pages that have a marker, or an enrolment."""
        store, feed = self._context.store, self._context.feed
        kinds = "served", record_name(feed.experiment or "", "pages")
        places = [
            (each, partition_of(each, count)) for each in request_ids for count in self._partition_counts
        ]
        keys = [marker_key(store, partition, each, kind) for each, partition in places for kind in kinds]
        stored = await mget(store.redis, keys) if keys else []
        return {
            request_id: _OldPage(
                _decode(_ENROLLED, enrolled),
                _decode(_LEARNED, marker.partition(b" ")[2]) if marker and marker[:1].isdigit() else None,
            )
            for (request_id, _), marker, enrolled in zip(places, stored[::2], stored[1::2], strict=True)
            if marker or enrolled
        }

    def _complete(self, outcomes: Outcomes, index: int, item: int, page: _OldPage) -> None:
        """Give an outcome its page's arm and predictions, less what those records say has been counted."""
        kind = outcomes.types[index]
        enrolled, learned = page
        served_ms = round(1000 * outcomes.slots.served.served_at.item(index))
        unit, prediction = NO_UNIT, b""
        if enrolled and enrolled.arm in (arms := list(self._context.feed.arms)):
            tallied = enrolled.events.get(kind, {}).get(item)
            if tallied is not None and outcomes.is_new[index]:
                outcomes.added_value[index] = max(outcomes.added_value[index] - tallied, 0)
                outcomes.is_new[index] = False
            # An exposure that was tallied comes again only because its page has now been given a receipt.
            is_in_column = tallied is None or kind != EXPOSURE
            outcomes.slots.arms[index] = arms.index(enrolled.arm) if is_in_column else NO_ARM
            unit = enrolled.unit.packed if enrolled.unit else NO_UNIT
        if learned and item in learned.items:
            flags = learned.progress[learned.items.index(item)]
            outcomes.is_first[index] &= not flags & _VIEWED
            if kind not in learned.actions or not flags & _FIRST_ACTION << learned.actions.index(kind):
                prediction = _prediction_in(learned)
        outcomes.slots.pages[index] = PageDetails(served_ms, unit, prediction)


def _prediction_in(page: _LearnedPage) -> bytes:
    age_groups = [flags % _FIRST_ACTION >> _AGE_SHIFT for flags in page.progress]
    model = page.model, page.actions, page.channel_row_count
    return PREDICTION_CODEC.pack(
        Prediction(*model, page.user, page.items, page.channel_rows, page.values, age_groups)
    )


def _receipts_for(event: CheckedEvent, page: _OldPage, now_ms: int) -> list[Receipts]:
    """A retry's receipt with the event's slot alone, for a feed that counts served items and stored none."""
    enrolled, learned = page
    items = enrolled.items if enrolled else learned.items if learned else []
    if token(event.item_id) not in items:
        return []
    position = items.index(token(event.item_id))
    channel = enrolled.channel_names[enrolled.channels[position]] if enrolled else event.channel
    if channel is None:
        return []
    # The slots above it have no channel, and so are left out.
    slots = b"\xff" * 8 * position + b"\0" + item_hashes([event.request_id], [event.item_id])[1:]
    return [Receipts([channel], [learned.served_ms if learned else now_ms], [position + 1], slots, [True])]


def _decode(codec: VersionedCodec[_Record], stored: bytes | None) -> _Record | None:
    with suppress(NewerFormatError, msgspec.DecodeError, UnicodeError):
        return codec.unpack(stored) if stored else None
    return None
