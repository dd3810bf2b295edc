"""The settings of channels and of groups: their bounds, a channel's page rules and a group's members."""

from typing import Annotated, TypedDict

from pydantic import Field, field_validator

from mirec.settings.values import DAY_SECONDS, Name, Seconds, Section, Share

# A slot's groups are stored as the bits of one 64-bit number.
MAX_GROUPS = 64
# Sums of whole numbers are exact in floating point up to about nine times this.
MAX_TOTAL = 1e15
# A user's record holds this many views, so no higher limit could be told.
MAX_KEPT_VIEWS = 4000

Total = Annotated[float, Field(ge=0, le=MAX_TOTAL)]
MaxViews = Annotated[int, Field(ge=1, le=MAX_KEPT_VIEWS)]
MatchValue = bool | int | float | str


class BoundsOverride(TypedDict, total=False):
    """A channel's or group's live bounds. A bound that is left out keeps its value from the settings file."""

    min_share: float
    max_share: float
    min_total: float
    max_total: float


class BoundSettings(Section):
    """What channels and groups both have: bounds over a window, and a limit on each user's views."""

    min_share: Share = Field(0, description="Floor on its share of a window's exposures.")
    max_share: Share = Field(1, description="Cap on its share of a window's exposures.")
    min_total: Total = Field(0, description="Floor on its exposures in a window, or on their summed `cost`.")
    max_total: Total | None = Field(
        None, description="Its budget: the most exposures in a window, or the most that they may cost."
    )
    cost: Name | None = Field(
        None, description="The item feature that an exposure adds to its total. Without one, each adds 1."
    )
    max_views: MaxViews | None = Field(
        None, description="How often one user may see one of its items in `max_views_period`."
    )
    max_views_period: Seconds = Field(DAY_SECONDS, description="How long a view counts towards `max_views`.")


class GroupSettings(BoundSettings):
    """A `[feeds.NAME.groups.NAME]` table: the items that have some features, from whichever channel."""

    match: dict[Name, tuple[MatchValue, ...]] = Field(
        min_length=1,
        description="The features that a member has. Every key must match, and a list means any of its "
        "values. Required.",
    )

    @field_validator("match", mode="before")
    @classmethod
    def _as_lists(cls, match: object) -> object:
        if not isinstance(match, dict):
            return match
        lists = {key: value if isinstance(value, list | tuple) else [value] for key, value in match.items()}
        for key, values in lists.items():
            if not values or not all(isinstance(each, MatchValue) and str(each).strip() for each in values):
                raise ValueError(f"{key} must be text, a number, true or false, or a list of those")
        return lists


class ChannelSettings(BoundSettings):
    """A `[feeds.NAME.channels.NAME]` table: the channel's bounds over a window, and its page rules."""

    earliest_slot: int = Field(0, ge=0, description="First slot, counted from 0, that the channel may take.")
    min_gap: int = Field(
        0, ge=0, le=100, description="Minimum number of other items between two of the channel's items."
    )
    max_run: int | None = Field(
        None, ge=1, le=100, description="Maximum number of the channel's items in a row."
    )
    max_per_page: int | None = Field(
        None, ge=0, description="Maximum number of the channel's items on a page."
    )
    reserved_slots: tuple[Annotated[int, Field(ge=0)], ...] = Field(
        (), description="Slots, counted from 0, that go to the channel whenever it can fill them."
    )
