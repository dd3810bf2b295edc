"""Events as callers report them and as the streams store them, and the reply to a report."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from mirec.wire.decoding import Id
from mirec.wire.times import Timestamp

EXPOSURE = "exposure"
CLICK = "click"
# How far ahead an event's timestamp may be, to allow for clock skew. A later one is taken as now.
FUTURE_SECONDS = 60
MAX_POSITION = 1_000_000
MAX_VALUE = 1e15

NO_CHANNEL_REASON = (
    "channel: is required for an exposure, unless this feed served the item for that request_id"
)

# Only an earlier release gives "future".
Cause = Literal["invalid", "unknown_channel", "late", "future", "unreadable", "newer_format"]


class Event(Struct, omit_defaults=True, gc=False):
    """An exposure of an item, or a user's action on it. Fields that are not listed here are ignored.

    An event is identified by `type`, `request_id` and `item_id`, and counts once however often it is sent.

    - `type`: `exposure`, `click` or an action of your own. Only exposures count towards shares.
    - `request_id`, `item_id`, `channel`: as in the rank reply. An exposure may leave out its `channel` if
      this feed served its page within `late_events`. An action may have a `user_id` in place of the
      `request_id`, and then belongs to that user's latest page with the item.
    - `position`: the item's slot on the page, from 0. The default is the slot that it was served in.
    - `user_id`: a click joins the history of its page's user, or else this one's. A word for no user, such
      as `null`, `guest` or `-1`, is the same as none.
    - `value`: the action's total so far, such as money or seconds. The largest value reported is used.
      A client key may send one only within the feed's `client_values`.
    - `timestamp`: ISO 8601, epoch seconds or epoch milliseconds. The default is its page's time, or else
      when the event arrives, which also replaces a time that is over a minute ahead.
    """

    type: str
    request_id: Id | None = None
    # Required. It has a default only because it follows a field that has one.
    item_id: Id = ""
    channel: Id | None = None
    position: Annotated[int, Meta(ge=0, le=MAX_POSITION)] | None = None
    user_id: Id | None = None
    value: Annotated[float, Meta(ge=0, le=MAX_VALUE)] | None = None
    timestamp: Timestamp | None = None


class EventBatch(Struct):
    """The body of a request that reports events.

    `sent_at` is the time of this attempt, by the clock that stamped the events. Their timestamps are
    corrected by its difference from the server's clock.
    """

    events: list[Annotated[Event, Meta(extra_json_schema={"required": ["type", "item_id"]})]]
    sent_at: Timestamp | None = None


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


class CheckedEvent(Struct, array_like=True, omit_defaults=True, gc=False):
    """A validated event, as the event streams store it.

    It is stored as an array, so a new field must go last and have a default.
    """

    type: str
    # Empty for an action that names no page.
    request_id: str
    item_id: str
    timestamp_ms: Annotated[int, Meta(ge=0, le=10**13)]
    channel: str | None = None
    position: int | None = None
    user_id: str | None = None
    value: Annotated[float, Meta(ge=0, le=1e308)] | None = None
    # Whether an action's time comes from the server's clock, so that a retry of it would get a later one.
    time_is_estimated: bool = False
    # Whether an action came with a client key, and its page has yet to be found.
    is_unverified: bool = False
    # Whether it counts only once it is joined to its page, since a repeat of it could not be recognised.
    needs_page: bool = False
    # Whether it came with no timestamp, so that its page's time takes the place of its arrival.
    is_undated: bool = False
