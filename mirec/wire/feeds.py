"""The feeds that a server has, and their floors and caps as they stand."""

from msgspec import Struct

from mirec.wire.operator import AuditEntry, Bounds, BoundsChange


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
