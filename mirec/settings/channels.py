"""One channel's settings: its floor, its cap and its page rules."""

from typing import Annotated, TypedDict

from pydantic import Field

from mirec.settings.values import Section, Share


class BoundsOverride(TypedDict, total=False):
    """A live change to one channel. A bound that is left out stays as the file has it."""

    min_share: float
    max_share: float


class ChannelSettings(Section):
    min_share: Share = Field(0, description="Floor on the channel's share of a window's exposures.")
    max_share: Share = Field(1, description="Cap on that share.")
    earliest_slot: int = Field(0, ge=0, description="First slot, counted from 0, that the channel may take.")
    min_gap: int = Field(0, ge=0, le=100, description="Other items required between two of the channel's.")
    max_run: int | None = Field(None, ge=1, le=100, description="Most items of the channel in a row.")
    max_per_page: int | None = Field(None, ge=0, description="Most items of the channel on a page.")
    reserved_slots: tuple[Annotated[int, Field(ge=0)], ...] = Field(
        (), description="Slots that go to the channel whenever it may fill them."
    )
