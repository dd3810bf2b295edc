"""What operators read and change beyond completeness."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from mirec.settings import BoundsOverride
from mirec.wire.completeness import Completeness, Loss
from mirec.wire.events import Cause


class BoundsChange(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A bound that is left out stays as it is."""

    min_share: Annotated[float, Meta(ge=0, le=1)] | None = None
    max_share: Annotated[float, Meta(ge=0, le=1)] | None = None

    def as_override(self) -> BoundsOverride:
        override: BoundsOverride = {}
        if self.min_share is not None:
            override["min_share"] = self.min_share
        if self.max_share is not None:
            override["max_share"] = self.max_share
        return override


class Bounds(Struct):
    min_share: float
    max_share: float


class AuditEntry(Struct):
    """A live change to one channel. A `revert` gives the channel back to the settings file."""

    at: str
    who: str
    action: Literal["change", "revert"]
    channel: str
    before: Bounds
    after: Bounds


class SeriesPoint(Struct):
    """`at` is epoch seconds. Exposures and shares are those of the window so far."""

    at: float
    exposures: int
    shares: dict[str, float]
    prices: dict[str, float]


class SetAside(Struct):
    """Something in an event stream that was not counted."""

    at: str
    cause: Cause
    reason: str


class EventTotals(Struct):
    """Since Redis last was empty. `lost_entries` left a stream unread, each with one or more events."""

    exposures: int = 0
    repeats: int = 0
    lost_entries: int = 0
    set_aside: dict[Cause, int] = {}
    latest_set_aside: list[SetAside] = []


class FeedStatus(Struct):
    """`positions` holds each channel's exposures in the open window by slot. `losses` are newest first."""

    completeness: Completeness
    controller: Literal["running", "silent", "never_seen"]
    controllers: int
    price_age_seconds: float | None
    positions: dict[str, list[int]]
    events: EventTotals
    losses: list[Loss]
