"""A server's feeds and their bounds: the list of feeds, the bounds in force, live changes and their audit."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from mirec.settings import BoundsOverride
from mirec.wire.experiments import ExperimentAuditEntry


class FeedSummary(Struct):
    """A feed's name, channels and main settings.

    - `horizon_seconds`: the length of the window that shares are measured over.
    - `count`: `viewed` if reported exposures are counted, `served` if every returned item is.
    - `model`: the id of the bundle that the answering worker scores with, or null if it uses callers' scores.
    - `experiment`: the name of the feed's experiment, or null.
    """

    name: str
    channels: list[str]
    page_size: int
    horizon_seconds: float
    timezone: str
    count: str
    model: str | None
    experiment: str | None = None


class FeedList(Struct):
    """The server's feeds. `may_change` says whether the caller's key may change bounds."""

    feeds: list[FeedSummary]
    may_change: bool


class Bounds(Struct):
    """A floor (`min_share`) and a cap (`max_share`) on a channel's share of exposures, each from 0 to 1."""

    min_share: float
    max_share: float


class ChannelBounds(Struct):
    """The floor and cap in force for one channel.

    - `file`: the bounds that the settings file gives it.
    - `overridden`: which of `min_share` and `max_share` a live change has overridden.
    """

    min_share: float
    max_share: float
    file: Bounds
    overridden: list[str]


class FeedBounds(Struct):
    """The bounds in force for each of a feed's channels.

    `conflict` is normally null. If an edit of the settings file has made the live changes infeasible, they
    are ignored and `conflict` says why.
    """

    channels: dict[str, ChannelBounds]
    conflict: str | None


class BoundsChange(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A live change to one channel's floor (`min_share`), cap (`max_share`) or both.

    A bound that is left out stays as it is.
    """

    min_share: Annotated[float, Meta(ge=0, le=1)] | None = None
    max_share: Annotated[float, Meta(ge=0, le=1)] | None = None

    def as_override(self) -> BoundsOverride:
        override: BoundsOverride = {}
        if self.min_share is not None:
            override["min_share"] = self.min_share
        if self.max_share is not None:
            override["max_share"] = self.max_share
        return override


class BoundsUpdate(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Changes to several channels' bounds, which are validated together.

    - `channels`: the change for each channel, by name.
    - `revert`: the channels that go back to the bounds in the settings file.
    """

    channels: dict[str, BoundsChange | None] | None = None
    revert: list[str] | None = None


class AuditEntry(Struct):
    """The record of one live change to a channel's bounds.

    - `at`: when it was made, in ISO 8601.
    - `who`: which key made it, such as "admin key 2", or "anonymous" on a server with no keys.
    - `action`: `revert` if the channel went back to the settings file, otherwise `change`.
    """

    at: str
    who: str
    action: Literal["change", "revert"]
    channel: str
    before: Bounds
    after: Bounds


class Audit(Struct):
    """The latest live changes to a feed's bounds, and to its experiments, newest first."""

    changes: list[AuditEntry]
    experiments: list[ExperimentAuditEntry] = []
