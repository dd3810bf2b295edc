"""Reports the entries that a partition's stream has lost, and the events that could not be used."""

import logging
import time

from exposure_controller.joining.outcomes import Joined
from mirec.redis.streams import entry_order
from mirec.store.counts import MAX_LATEST_SET_ASIDE, PartitionProgress
from mirec.store.data_loss import DataLossDetector
from mirec.store.events import EventsRead
from mirec.wire.events import NO_CHANNEL_REASON, Rejection
from mirec.wire.status import EventTotals, SetAside
from mirec.wire.times import iso
from mirec.wire.unknown_fields import UnknownFieldLog

logger = logging.getLogger(__name__)

# Events that are set aside as invalid are logged at most this often.
_LOG_SECONDS = 60
_MAX_REASON_LENGTH = 300


class StreamFaults:
    def __init__(self, feed_name: str, partition: int, loss_detector: DataLossDetector) -> None:
        self._log_fields = {"feed": feed_name, "partition": partition}
        self._stream = f"the event stream of partition {partition}"
        self._loss_detector = loss_detector
        self._unknown_fields = UnknownFieldLog(feed_name)
        self._log_due = 0.0

    def record(self, read: EventsRead, joined: Joined, progress: PartitionProgress) -> None:
        """Add a read's faults to the totals of `progress`, whose cursor is still before that read."""
        since_ms = entry_order(progress.cursor.entry_id)[0] or None
        if read.lost_entries:
            progress.totals.lost_entries += read.lost_entries
            detail = f"{read.lost_entries} entries were removed from {self._stream} before they were counted"
            self._loss_detector.report("trimmed", since_ms, detail)
        if read.rewound:
            detail = f"{self._stream} was deleted, with any events not yet counted"
            self._loss_detector.report("trimmed", since_ms, detail)
        if rejections := read.set_aside + [Rejection(0, NO_CHANNEL_REASON)] * joined.unplaced:
            self._set_aside(rejections, progress.totals)
        self._unknown_fields.add(read.unknown_fields)

    def _set_aside(self, rejections: list[Rejection], totals: EventTotals) -> None:
        now = time.time()
        for rejection in rejections:
            totals.set_aside[rejection.cause] = totals.set_aside.get(rejection.cause, 0) + 1
        latest = [
            SetAside(iso(now), rejection.cause, rejection.reason[:_MAX_REASON_LENGTH])
            for rejection in rejections[-MAX_LATEST_SET_ASIDE:]
        ]
        totals.latest_set_aside = (latest[::-1] + totals.latest_set_aside)[:MAX_LATEST_SET_ASIDE]
        if now >= self._log_due:
            self._log_due = now + _LOG_SECONDS
            extra = {**self._log_fields, "reason": latest[-1].reason, "so_far": totals.set_aside}
            logger.warning("set aside events from the stream", extra=extra)
