"""An experiment's settings, and those of its arms."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from mirec.settings.channels import BoundSettings, ChannelSettings
from mirec.settings.values import FilePath, Name, Seconds, Section, Share

MAX_ARMS = 8
CLICK_RATE = "click_rate"
# The keys of a feed's table that an arm may override.
OVERRIDES = ("model", "weights", "max_repeats", "channels", "groups")

Blend = Literal["mirec", "fixed", "incumbent"]


class ArmSettings(Section):
    """A `[feeds.NAME.experiments.NAME.arms.NAME]` table: how one part of the users is served."""

    weight: float = Field(
        1, ge=1e-6, le=1e6, description="The arm's part of the enrolled users, relative to the other arms'."
    )
    blend: Blend = Field(
        "mirec",
        description="`mirec` fills the page, `fixed` follows `slots`, "
        "and `incumbent` returns the request's own `incumbent` page.",
    )
    slots: tuple[Name, ...] = Field(
        (), description="For `fixed`: the channel of each slot. The list repeats down the page."
    )
    model: FilePath | None = Field(None, description="A model bundle in place of the feed's.")
    weights: dict[Name, float] | None = Field(None, description="Actions' weights in place of the feed's.")
    max_repeats: dict[Name, Annotated[int, Field(ge=1)]] | None = Field(
        None, description="Limits on repeated values in place of the feed's."
    )
    channels: dict[Name, ChannelSettings] | None = Field(
        None, description="By channel, the bounds and rules that differ from the feed's."
    )
    groups: dict[Name, BoundSettings] | None = Field(
        None, description="By group, the bounds that differ from the feed's."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.blend == "fixed") != bool(self.slots):
            raise ValueError('slots and blend = "fixed" go together')
        for key in OVERRIDES if self.blend != "mirec" else ():
            if getattr(self, key) is not None:
                raise ValueError(f'{key} has no effect with blend = "{self.blend}"')
        for table, entries in (("channels", self.channels), ("groups", self.groups)):
            for name, bounds in (entries or {}).items():
                if "cost" in bounds.model_fields_set:
                    raise ValueError(f"{table}.{name}.cost is the same in every arm, so set it on the feed")
        return self


class ExperimentSettings(Section):
    """A `[feeds.NAME.experiments.NAME]` table: an A/B test of some ways to serve a feed."""

    control: Name = Field(description="The arm that the others are compared with. Required.")
    coverage: Share = Field(
        1, description="Fraction of the users that are enrolled. The others get the feed as it is."
    )
    metric: str = Field(
        CLICK_RATE,
        description="What the verdict goes by: `click_rate`, or for each user an action's count or value, "
        "such as `click_count` or `purchase_value`.",
    )
    attribution: Seconds | None = Field(
        None,
        description="How long after a page its events still count in the report. "
        "The default, and the most, is `archive.attribution`. The least is the feed's `late_events`.",
    )
    arms: dict[Name, ArmSettings] = Field(min_length=1, max_length=MAX_ARMS)

    @field_validator("metric")
    @classmethod
    def _known_metric(cls, name: str) -> str:
        if name != CLICK_RATE and not name.endswith(("_count", "_value")):
            raise ValueError("expected click_rate, or an action's name followed by _count or _value")
        return name

    @model_validator(mode="after")
    def _control_is_an_arm(self) -> Self:
        if self.control not in self.arms:
            raise ValueError(f"control is {self.control!r}, which is not one of {', '.join(self.arms)}")
        return self
