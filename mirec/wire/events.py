"""Events as callers report them, and the checks that every one passes before it is stored."""

from collections.abc import Sequence
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Raw, Struct

from mirec.errors import InvalidInputError
from mirec.settings import FeedSettings, Limits
from mirec.wire.decoding import Id, as_utf8, clipped, decode
from mirec.wire.times import Timestamp, epoch_ms
from mirec.wire.validation import checked_id, optional_id

EXPOSURE = "exposure"
CLICK = "click"
# How far ahead of ours a caller's clock may run.
FUTURE_SECONDS = 60
# Far more than an event needs. Counting commas refuses a huge list before it is built.
_COMMAS_PER_EVENT = 64

Cause = Literal["invalid", "unknown_channel", "late", "future", "unreadable", "newer_format"]


class Event(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """Identified by `type`, `request_id` and `item_id`. An exposure must name its `channel`."""

    type: str
    request_id: Id
    item_id: Id
    channel: Id | None = None
    position: Annotated[int, Meta(ge=0, le=1_000_000)] | None = None
    user_id: Id | None = None
    value: Annotated[float, Meta(ge=0, le=1e15)] | None = None
    timestamp: Timestamp | None = None


class EventBatch(Struct, forbid_unknown_fields=True):
    events: list[Event]


class Rejection(Struct):
    """`reason` is for people, `cause` for programs."""

    index: int
    reason: str
    cause: Cause = "invalid"


class EventsReply(Struct):
    accepted: int
    rejected: list[Rejection]


class CheckedEvent(Struct, array_like=True, gc=False):
    """Stored as an array, so new fields go last and have defaults."""

    type: str
    request_id: str
    item_id: str
    timestamp_ms: Annotated[int, Meta(ge=0, le=10**13)]
    channel: str | None = None
    position: int | None = None
    user_id: str | None = None
    value: float | None = None


class _UnreadBatch(Struct, forbid_unknown_fields=True):
    events: list[Raw]


class _RefusedError(InvalidInputError):
    def __init__(self, cause: Cause, message: str, *, field: str) -> None:
        super().__init__(message, field=field)
        self.cause = cause


_BATCH = msgspec.json.Decoder(EventBatch)
_UNREAD_BATCH = msgspec.json.Decoder(_UnreadBatch)
_EVENT = msgspec.json.Decoder(Event)


def check_events(
    body: bytes, feed: FeedSettings, limits: Limits, *, now_ms: int
) -> tuple[list[CheckedEvent], list[Rejection]]:
    """The good events and the bad. Raises InvalidInputError only if the batch as a whole is bad."""
    accepted, rejected = [], []
    for index, sent in enumerate(_events_in(as_utf8(body), limits.events)):
        try:
            event = sent if isinstance(sent, Event) else decode(_EVENT, sent)
            accepted.append(_checked(event, feed, limits, now_ms))
        except InvalidInputError as error:
            cause = error.cause if isinstance(error, _RefusedError) else "invalid"
            rejected.append(Rejection(index, str(error), cause))
    return accepted, rejected


def _events_in(body: bytes, most: int) -> Sequence[Event | Raw]:
    events: Sequence[Event | Raw]
    if body.count(b",") <= _COMMAS_PER_EVENT * max(most, 1000):
        try:
            events = decode(_BATCH, body).events
        except InvalidInputError:
            # Something is wrong; reading each event apart keeps the good ones.
            events = decode(_UNREAD_BATCH, body).events
        if len(events) <= most:
            return events
    raise InvalidInputError(f"more than {most} events (limits.events)", field="events")


def _checked(event: Event, feed: FeedSettings, limits: Limits, now_ms: int) -> CheckedEvent:
    channel = None if event.channel is None else str(event.channel)
    if channel is None:
        if event.type == EXPOSURE:
            raise InvalidInputError("is required for an exposure", field="channel")
    elif channel not in feed.channels:
        raise _RefusedError("unknown_channel", f"unknown channel {clipped(channel)!r}", field="channel")
    return CheckedEvent(
        checked_id(event.type, limits, "type"),
        checked_id(event.request_id, limits, "request_id"),
        checked_id(event.item_id, limits, "item_id"),
        now_ms if event.timestamp is None else _timely(epoch_ms(event.timestamp), feed, now_ms),
        channel,
        event.position,
        optional_id(event.user_id, limits, "user_id"),
        event.value,
    )


def _timely(timestamp_ms: int, feed: FeedSettings, now_ms: int) -> int:
    age = (now_ms - timestamp_ms) / 1000
    if age > feed.late_events:
        message = f"too late: {age:.0f} s old, and late_events is {feed.late_events:g} s"
        raise _RefusedError("late", message, field="timestamp")
    if -age > FUTURE_SECONDS:
        raise _RefusedError("future", f"{-age:.0f} s in the future", field="timestamp")
    return timestamp_ms
