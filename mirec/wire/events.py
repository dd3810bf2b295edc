"""Events as callers report them, and the validation that each one passes before it is stored."""

from collections.abc import Container, Iterator, Sequence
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
# How far in the future an event's timestamp may be, to allow for clock skew.
FUTURE_SECONDS = 60
# Far more commas than an event needs. Counting them rejects a huge batch before it is decoded.
_MAX_COMMAS_PER_EVENT = 64

NO_CHANNEL_REASON = (
    "channel: is required for an exposure, unless this feed served the item for that request_id"
)

Cause = Literal["invalid", "unknown_channel", "late", "future", "unreadable", "newer_format"]


class Event(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """An exposure of an item, or a user's action on it.

    An event is identified by `type`, `request_id` and `item_id`, and counts once however often it is sent.

    - `type`: `exposure`, `click` or an action of your own. Only exposures count towards shares.
    - `request_id`, `item_id`, `channel`: as in the rank reply. An exposure may leave out its `channel` if
      this feed served its page within `late_events`.
    - `position`: the item's slot on the page, from 0. The default is the slot that it was served in.
    - `user_id`: a click that has one is added to that user's history.
    - `value`: the action's total so far, such as money or seconds. The largest value reported is used.
    - `timestamp`: ISO 8601, epoch seconds or epoch milliseconds. The default is when the event arrives.
    """

    type: str
    request_id: Id
    item_id: Id
    channel: Id | None = None
    position: Annotated[int, Meta(ge=0, le=1_000_000)] | None = None
    user_id: Id | None = None
    value: Annotated[float, Meta(ge=0, le=1e15)] | None = None
    timestamp: Timestamp | None = None


class EventBatch(Struct, forbid_unknown_fields=True):
    """The body of a request that reports events."""

    events: list[Event]


class Rejection(Struct):
    """An event that was not accepted.

    - `index`: its position in the list of events sent, from 0.
    - `reason`: what is wrong with it, for people to read.
    - `cause`: the kind of problem, as a code for programs.
    """

    index: int
    reason: str
    cause: Cause = "invalid"


class EventsReply(Struct):
    """The result of reporting events: how many were stored, and why each of the others was rejected."""

    accepted: int
    rejected: list[Rejection]


class CheckedEvent(Struct, array_like=True, gc=False):
    """A validated event, as the event streams store it.

    It is stored as an array, so a new field must go last and have a default.
    """

    type: str
    request_id: str
    item_id: str
    timestamp_ms: Annotated[int, Meta(ge=0, le=10**13)]
    channel: str | None = None
    position: int | None = None
    user_id: str | None = None
    value: float | None = None


class _UnreadBatch(Struct, forbid_unknown_fields=True):
    """A batch whose events are left as raw JSON, to be decoded one at a time."""

    events: list[Raw]


class _RefusedError(InvalidInputError):
    """An invalid event that has a more specific cause than "invalid"."""

    def __init__(self, cause: Cause, message: str, *, field: str) -> None:
        super().__init__(message, field=field)
        self.cause = cause


_BATCH = msgspec.json.Decoder(EventBatch)
_UNREAD_BATCH = msgspec.json.Decoder(_UnreadBatch)
_EVENT = msgspec.json.Decoder(Event)


def check_events(
    body: bytes, feed: FeedSettings, limits: Limits, *, now_ms: int
) -> tuple[list[CheckedEvent], list[Rejection]]:
    """Validate a request body, and return the accepted events and the rejections.

    Raises InvalidInputError only if the batch as a whole is invalid.
    """
    return split_rejections(list(check_each_event(body, feed, limits, now_ms=now_ms)))


def check_each_event(
    body: bytes, feed: FeedSettings, limits: Limits, *, now_ms: int
) -> Iterator[CheckedEvent | Rejection]:
    """The same as `check_events`, one event at a time."""
    for index, sent in enumerate(_decode_batch(as_utf8(body), limits.events)):
        try:
            event = sent if isinstance(sent, Event) else decode(_EVENT, sent)
            yield _checked_event(event, feed, limits, now_ms)
        except InvalidInputError as error:
            cause = error.cause if isinstance(error, _RefusedError) else "invalid"
            yield Rejection(index, str(error), cause)


def split_rejections(
    results: Sequence[CheckedEvent | Rejection],
) -> tuple[list[CheckedEvent], list[Rejection]]:
    accepted = [each for each in results if isinstance(each, CheckedEvent)]
    if len(accepted) == len(results):
        return accepted, []
    return accepted, [each for each in results if isinstance(each, Rejection)]


def needing_pages(events: Sequence[CheckedEvent]) -> set[str]:
    """Return the request ids of the exposures that name no channel. They count only on a known page."""
    return {event.request_id for event in events if event.channel is None and event.type == EXPOSURE}


def reject_unknown_pages(
    events: Sequence[CheckedEvent], rejected: Sequence[Rejection], unknown: Container[str]
) -> tuple[list[CheckedEvent], list[Rejection]]:
    """Amend the result of `check_events`: reject the exposures that need an `unknown` page."""
    rejections = {rejection.index: rejection for rejection in rejected}
    indices = [index for index in range(len(events) + len(rejected)) if index not in rejections]
    accepted = []
    for index, event in zip(indices, events, strict=True):
        if event.request_id in unknown and needing_pages([event]):
            rejections[index] = Rejection(index, NO_CHANNEL_REASON)
        else:
            accepted.append(event)
    return accepted, [rejections[index] for index in sorted(rejections)]


def _decode_batch(body: bytes, max_events: int) -> Sequence[Event | Raw]:
    """Return the batch's events: decoded if they all can be, otherwise each as raw JSON."""
    events: Sequence[Event | Raw]
    if body.count(b",") <= _MAX_COMMAS_PER_EVENT * max(max_events, 1000):
        try:
            events = decode(_BATCH, body).events
        except InvalidInputError:
            # Leave the events to be decoded one at a time, so that the valid ones are kept.
            events = decode(_UNREAD_BATCH, body).events
        if len(events) <= max_events:
            return events
    raise InvalidInputError(f"more than {max_events} events (limits.events)", field="events")


def _checked_event(event: Event, feed: FeedSettings, limits: Limits, now_ms: int) -> CheckedEvent:
    channel = None if event.channel is None else str(event.channel)
    if channel is not None and channel not in feed.channels:
        raise _RefusedError("unknown_channel", f"unknown channel {clipped(channel)!r}", field="channel")
    return CheckedEvent(
        checked_id(event.type, limits, "type"),
        checked_id(event.request_id, limits, "request_id"),
        checked_id(event.item_id, limits, "item_id"),
        now_ms if event.timestamp is None else _checked_timestamp(epoch_ms(event.timestamp), feed, now_ms),
        channel,
        event.position,
        optional_id(event.user_id, limits, "user_id"),
        event.value,
    )


def _checked_timestamp(timestamp_ms: int, feed: FeedSettings, now_ms: int) -> int:
    age = (now_ms - timestamp_ms) / 1000
    if age > feed.late_events:
        message = f"too late: {age:.0f} s old, and late_events is {feed.late_events:g} s"
        raise _RefusedError("late", message, field="timestamp")
    if -age > FUTURE_SECONDS:
        raise _RefusedError("future", f"{-age:.0f} s in the future", field="timestamp")
    return timestamp_ms
