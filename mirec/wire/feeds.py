"""A server's feeds and their bounds: the list of feeds, the bounds in force, live changes and their audit."""

from typing import Annotated, Literal, cast

from msgspec import Meta, Struct, to_builtins

from mirec.settings import BoundsOverride
from mirec.settings.channels import MAX_TOTAL, BoundSettings
from mirec.wire.blocks import BlockAuditEntry
from mirec.wire.experiments import ExperimentAuditEntry


class FeedSummary(Struct):
    """A feed's name, channels, groups and main settings.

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
    groups: list[str] = []


class FeedList(Struct):
    """The server's feeds. `may_change` says whether the caller's key may change bounds."""

    feeds: list[FeedSummary]
    may_change: bool


class Bounds(Struct, omit_defaults=True):
    """A floor (`min_share`) and a cap (`max_share`) on a share of exposures, each from 0 to 1.

    `min_total` and `max_total` bound a window's exposures, or their summed cost. Each is absent unless set.
    """

    min_share: float
    max_share: float
    min_total: float = 0.0
    max_total: float | None = None

    @classmethod
    def of(cls, settings: BoundSettings) -> "Bounds":
        return cls(settings.min_share, settings.max_share, settings.min_total or 0.0, settings.max_total)


class ChannelBounds(Struct, omit_defaults=True):
    """The bounds in force for one channel or group.

    - `file`: the bounds that the settings file gives it.
    - `overridden`: the bounds that a live change has overridden.
    """

    min_share: float
    max_share: float
    file: Bounds
    overridden: list[str]
    min_total: float = 0.0
    max_total: float | None = None


class FeedBounds(Struct, omit_defaults=True):
    """The bounds in force for each of a feed's channels and groups.

    `conflict` is normally null. If an edit of the settings file has made the live changes infeasible, they
    are ignored and `conflict` says why.
    """

    channels: dict[str, ChannelBounds]
    conflict: str | None
    groups: dict[str, ChannelBounds] = {}


class BoundsChange(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A live change to some of a channel's or group's bounds.

    A bound that is left out stays as it is.
    """

    min_share: Annotated[float, Meta(ge=0, le=1)] | None = None
    max_share: Annotated[float, Meta(ge=0, le=1)] | None = None
    min_total: Annotated[float, Meta(ge=0, le=MAX_TOTAL)] | None = None
    max_total: Annotated[float, Meta(ge=0, le=MAX_TOTAL)] | None = None

    def as_override(self) -> BoundsOverride:
        return cast("BoundsOverride", to_builtins(self))


class BoundsUpdate(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Changes to several channels' and groups' bounds, which are validated together.

    - `channels`, `groups`: the change for each, by name.
    - `revert`: the channels and groups that go back to the bounds in the settings file.
    """

    channels: dict[str, BoundsChange | None] | None = None
    revert: list[str] | None = None
    groups: dict[str, BoundsChange | None] | None = None


class AuditEntry(Struct, omit_defaults=True):
    """The record of one live change to a channel's or group's bounds.

    - `at`: when it was made, in ISO 8601.
    - `who`: which key made it, such as "admin key 2", or "anonymous" on a server with no keys.
    - `action`: `revert` if the channel went back to the settings file, otherwise `change`.
    - `is_group`: true if `channel` is the name of a group. Otherwise absent.
    """

    at: str
    who: str
    action: Literal["change", "revert"]
    channel: str
    before: Bounds
    after: Bounds
    is_group: bool = False


class Audit(Struct):
    """The latest live changes to a feed's bounds, experiments and blocks, newest first."""

    changes: list[AuditEntry]
    experiments: list[ExperimentAuditEntry] = []
    blocks: list[BlockAuditEntry] = []
