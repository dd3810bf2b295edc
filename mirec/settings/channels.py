"""One channel's settings: its floor, its cap and its page rules."""

from typing import Annotated, TypedDict

from pydantic import Field

from mirec.settings.values import Section, Share


class BoundsOverride(TypedDict, total=False):
    """One channel's live bounds. A bound that is left out keeps its value from the settings file."""

    min_share: float
    max_share: float


class ChannelSettings(Section):
    """A `[feeds.NAME.channels.NAME]` table: the channel's bounds over a window, and its page rules."""

    min_share: Share = Field(0, description="Floor on the channel's share of a window's exposures.")
    max_share: Share = Field(1, description="Cap on the channel's share of a window's exposures.")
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
