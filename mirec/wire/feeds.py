"""The feeds that a server has, and their floors and caps as they stand."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from mirec.settings import BoundsOverride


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


class FeedSummary(Struct):
    """`model` is the bundle that the answering worker scores with, null if it blends by callers' scores."""

    name: str
    channels: list[str]
    page_size: int
    horizon_seconds: float
    timezone: str
    count: str
    model: str | None


class FeedList(Struct):
    """`may_change` says whether the caller's key may change bounds."""

    feeds: list[FeedSummary]
    may_change: bool


class BoundsUpdate(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Changes that are checked together. The channels in `revert` go back to the settings file."""

    channels: dict[str, BoundsChange | None] | None = None
    revert: list[str] | None = None


class ChannelBounds(Struct):
    """The bounds in force. `overridden` names those that a live change has laid over the file's."""

    min_share: float
    max_share: float
    file: Bounds
    overridden: list[str]


class FeedBounds(Struct):
    """`conflict` says why the live changes are ignored, if an edit of the file has made them impossible."""

    channels: dict[str, ChannelBounds]
    conflict: str | None


class Audit(Struct):
    """Newest first."""

    changes: list[AuditEntry]
