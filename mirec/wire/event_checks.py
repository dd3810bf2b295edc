"""Reads a batch of events as apps send it, and validates each event before it is stored."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import msgspec
from msgspec import Raw, Struct

from mirec.errors import InvalidInputError
from mirec.parsing.absent import is_no_id, is_no_user
from mirec.settings import FeedSettings, Limits
from mirec.wire.decoding import SentId, as_utf8, clipped, decode, without_nan
from mirec.wire.events import (
    EXPOSURE,
    FUTURE_SECONDS,
    MAX_POSITION,
    MAX_VALUE,
    Cause,
    CheckedEvent,
    Rejection,
)
from mirec.wire.request_ids import minted_ms
from mirec.wire.times import Timestamp, optional_epoch_ms
from mirec.wire.validation import checked_id, checked_number, checked_whole_number, id_text, optional_id

# Far more commas than an event needs. Counting them rejects a huge batch before it is decoded.
_MAX_COMMAS_PER_EVENT = 64
# The names of at most this many fields of one object are looked at.
_MAX_FIELDS = 100


class _SentEvent(Struct, gc=False):
    """An `Event` with its ids and numbers in any spelling that is accepted."""

    type: str
    item_id: SentId
    request_id: SentId | None = None
    channel: SentId | None = None
    position: int | float | str | None = None
    user_id: SentId | None = None
    value: float | str | None = None
    timestamp: Timestamp | None = None


class _PlainEvent(_SentEvent, forbid_unknown_fields=True, gc=False):
    """An event with no unknown field, which saves a second pass over its JSON."""


class _PlainBatch(Struct, forbid_unknown_fields=True):
    events: list[_PlainEvent]
    sent_at: Timestamp | None = None


class _UnreadBatch(Struct):
    """A batch whose events are left as raw JSON, to be decoded one at a time."""

    events: list[Raw]
    sent_at: Timestamp | None = None


class _RefusedError(InvalidInputError):
    """An invalid event that has a more specific cause than "invalid"."""

    def __init__(self, cause: Cause, message: str, *, field: str) -> None:
        super().__init__(message, field=field)
        self.cause = cause


_PLAIN_BATCH = msgspec.json.Decoder(_PlainBatch)
_UNREAD_BATCH = msgspec.json.Decoder(_UnreadBatch)
_EVENT = msgspec.json.Decoder(_SentEvent)
_FIELDS = msgspec.json.Decoder(dict[str, Raw])


class CheckedBatch:
    """One batch of events that arrived at `now_ms`.

    `results` has each event or its rejection, in the order sent. `unknown_fields` counts those by name.
    `late_exposures` counts the exposures that were refused as late, by the epoch second that they belong to.
    """

    def __init__(self, feed: FeedSettings, limits: Limits, *, now_ms: int) -> None:
        self.results: list[CheckedEvent | Rejection] = []
        self.unknown_fields: dict[str, int] = {}
        self.late_exposures: dict[int, int] = {}
        self._feed = feed
        self._limits = limits
        self.now_ms = now_ms
        self._countable_from_ms = max(now_ms - feed.late_events * 1000, 0)
        # How far the sender's clock is behind ours. None if it did not say.
        self._clock_offset_ms: int | None = None
        # The last request id that was looked at, with its `minted_ms`. A page's events usually come together.
        self._last_request: tuple[str, int | None] = "", None

    def check(self, body: bytes) -> Iterator[None]:
        """Fill `results`, yielding after each event. Raises InvalidInputError if the whole body is bad."""
        for index, sent in enumerate(self._decode(as_utf8(body))):
            try:
                self.results.append(self._checked(sent if isinstance(sent, _SentEvent) else self._read(sent)))
            except InvalidInputError as error:
                cause = error.cause if isinstance(error, _RefusedError) else "invalid"
                self.results.append(Rejection(index, str(error), cause))
            yield

    @property
    def accepted(self) -> list[CheckedEvent]:
        return [result for result in self.results if isinstance(result, CheckedEvent)]

    @property
    def rejected(self) -> list[Rejection]:
        return [result for result in self.results if isinstance(result, Rejection)]

    def _decode(self, body: bytes) -> Sequence[_SentEvent | Raw]:
        """Return the batch's events: decoded if all are plain and well formed, otherwise as raw JSON."""
        max_events = self._limits.events
        batch: _PlainBatch | _UnreadBatch
        if body.count(b",") <= _MAX_COMMAS_PER_EVENT * max(max_events, 1000):
            try:
                batch = decode(_PLAIN_BATCH, body)
            except InvalidInputError:
                body = without_nan(body)
                batch = decode(_UNREAD_BATCH, body)
                self._count_unknown_fields(body, _UnreadBatch.__struct_fields__)
            if len(batch.events) <= max_events:
                if (sent_ms := optional_epoch_ms(batch.sent_at, field="sent_at")) is not None:
                    self._clock_offset_ms = self.now_ms - sent_ms
                return batch.events
        raise InvalidInputError(f"more than {max_events} events (limits.events)", field="events")

    def _read(self, sent: Raw) -> _SentEvent:
        self._count_unknown_fields(sent, _SentEvent.__struct_fields__)
        return decode(_EVENT, sent)

    def _count_unknown_fields(self, sent: bytes | Raw, known: tuple[str, ...]) -> None:
        counts = self.unknown_fields
        with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            for name in islice(_FIELDS.decode(sent), _MAX_FIELDS):
                if name not in known and (name in counts or len(counts) < _MAX_FIELDS):
                    counts[name] = counts.get(name, 0) + 1

    def _checked(self, event: _SentEvent) -> CheckedEvent:
        limits = self._limits
        channel = None if event.channel is None or event.channel == "" else id_text(event.channel, "channel")
        if channel is not None and channel not in self._feed.channels:
            raise _RefusedError("unknown_channel", f"unknown channel {clipped(channel)!r}", field="channel")
        position = event.position
        if position is not None and not (type(position) is int and 0 <= position <= MAX_POSITION):
            position = checked_whole_number(position, 0, MAX_POSITION, "position")
        checked = CheckedEvent(
            checked_id(event.type, limits, "type"),
            optional_id(event.request_id, limits, "request_id", is_no_id) or "",
            checked_id(event.item_id, limits, "item_id"),
            self.now_ms,
            channel,
            position,
            optional_id(event.user_id, limits, "user_id", is_no_user),
            None if event.value is None else checked_number(event.value, 0, MAX_VALUE, "value"),
        )
        if not checked.request_id and (checked.type == EXPOSURE or checked.user_id is None):
            message = 'is required, except for an action with a user_id; words such as "null" are no id'
            raise InvalidInputError(message, field="request_id")
        stamped_ms = None if event.timestamp is None else optional_epoch_ms(event.timestamp)
        if stamped_ms is None:
            checked.is_undated = True
        else:
            checked.timestamp_ms = self._corrected(stamped_ms)
        if checked.type == EXPOSURE:
            self._date_exposure(checked)
        else:
            self._date_action(checked, stamped_ms)
        return checked

    def _corrected(self, stamped_ms: int) -> int:
        """Correct a timestamp for the sender's clock."""
        timestamp_ms = stamped_ms + (self._clock_offset_ms or 0)
        # A stamp that is only a little ahead is kept, since it may be our clock that is behind.
        allowance_ms = FUTURE_SECONDS * 1000 if self._clock_offset_ms is None else 0
        return self.now_ms if timestamp_ms > self.now_ms + allowance_ms else timestamp_ms

    def _date_exposure(self, exposure: CheckedEvent) -> None:
        """Date an exposure by a minted request id if it has no time, and refuse it if either is too old."""
        served_ms = self._minted_ms(exposure.request_id)
        earliest_ms = exposure.timestamp_ms
        if served_ms is not None and served_ms <= self.now_ms:
            earliest_ms = min(earliest_ms, served_ms)
            if exposure.is_undated:
                exposure.timestamp_ms = served_ms
        if earliest_ms < self._countable_from_ms:
            # Where served items are counted, the window has it anyway.
            if self._feed.count == "viewed":
                second = exposure.timestamp_ms // 1000
                self.late_exposures[second] = self.late_exposures.get(second, 0) + 1
            raise self._too_late(earliest_ms, "late_events")

    def _date_action(self, action: CheckedEvent, stamped_ms: int | None) -> None:
        action.time_is_estimated = self._clock_offset_ms is not None or action.timestamp_ms != stamped_ms
        dated_ms = (action.is_undated and self._minted_ms(action.request_id)) or action.timestamp_ms
        action.needs_page = not action.request_id or dated_ms < self._countable_from_ms
        feed = self._feed
        setting = "late_actions" if feed.late_actions > feed.late_events else "late_events"
        if action.timestamp_ms < max(self.now_ms - 1000 * getattr(feed, setting), 0):
            raise self._too_late(action.timestamp_ms, setting)

    def _minted_ms(self, request_id: str) -> int | None:
        if request_id != self._last_request[0]:
            self._last_request = request_id, minted_ms(request_id)
        return self._last_request[1]

    def _too_late(self, time_ms: int, setting: str) -> _RefusedError:
        age = (self.now_ms - time_ms) / 1000
        message = f"too late: {age:.0f} s old, and {setting} is {getattr(self._feed, setting):g} s"
        return _RefusedError("late", message, field="timestamp")


def check_events(body: bytes, feed: FeedSettings, limits: Limits, *, now_ms: int) -> CheckedBatch:
    """Check a whole batch without pausing."""
    batch = CheckedBatch(feed, limits, now_ms=now_ms)
    for _ in batch.check(body):
        pass
    return batch
