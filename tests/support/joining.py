"""A partition's joiner and counts with no Redis, on a clock that the test sets."""

import msgspec

from exposure_controller.counting.windows import WindowCounter
from exposure_controller.joining.joiner import Joiner
from exposure_controller.joining.stored_slots import StoredSlots
from mirec.store.counts import FingerprintChunk, PartitionProgress, PartitionStore
from mirec.store.events import RECEIPTS_CODEC, EventsRead, LateAction, decode_receipts, remembered_ms
from mirec.store.feed import FeedStore
from mirec.store.receipts import feed_receipts
from mirec.wire.events import CheckedEvent
from tests.support.controller import KEYS


def seen(request, item="i", channel="ads", second=0, position=None):
    return CheckedEvent("exposure", request, item, second * 1000, channel, position)


def clicked(request, item="i", channel=None, second=0):
    return CheckedEvent("click", request, item, second * 1000, channel)


def late_action(event, page, feed, *, earlier_value=None, was_seen=False, arrived_ms=...):
    """What the archiver sends for an action on a logged page. By default it arrived when it is stamped."""
    arrived_ms = event.timestamp_ms if arrived_ms is ... else arrived_ms
    receipt = RECEIPTS_CODEC.pack(feed_receipts(feed, [page]))
    return LateAction(event, arrived_ms, receipt, earlier_value, was_seen)


class Partition:
    def __init__(self, feed, windows=None):
        self.feed = feed
        self.windows = windows or {}
        self.joiner = Joiner(feed)
        # As in Redis: the encoded chunks that have not expired, each with the time of its commit.
        self.chunks = []
        store = PartitionStore(FeedStore(None, KEYS, "home"), 0)
        self._counter = WindowCounter(feed, store, PartitionProgress(), self.windows)

    def take(self, events=(), pages=(), late_actions=(), *, at_ms=0):
        """Join and count one read, and return what was new in it."""
        self.joiner.expire(at_ms)
        self.chunks = [each for each in self.chunks if each[0] >= at_ms - remembered_ms(self.feed)]
        read = EventsRead(now_ms=at_ms, through_ms=at_ms, events=events, arrived_ms=[at_ms] * len(events))
        read.receipts = [feed_receipts(self.feed, pages)] if pages else []
        read.late_actions = [(each, decode_receipts(each.receipt)) for each in late_actions]
        joined, chunk = self.joiner.join(read)
        self._counter.take(joined)
        if chunk:
            self.chunks.append((at_ms, msgspec.msgpack.encode(chunk)))
        return joined

    def successor(self, feed=None):
        successor = Partition(feed or self.feed, self.windows)
        successor.chunks = self.chunks
        chunks = [(at_ms, msgspec.msgpack.decode(each, type=FingerprintChunk)) for at_ms, each in self.chunks]
        successor.joiner.restore(chunks, StoredSlots())
        return successor
