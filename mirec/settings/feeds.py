"""One feed's settings, including its channels and groups."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from mirec.settings.channels import (
    MAX_GROUPS,
    BoundSettings,
    BoundsOverride,
    ChannelSettings,
    GroupSettings,
    MaxViews,
)
from mirec.settings.constraints import Constraint, list_constraints
from mirec.settings.experiments import OVERRIDES, ArmSettings, ExperimentSettings
from mirec.settings.feasibility import check_feasible
from mirec.settings.values import (
    DAY_SECONDS,
    FilePath,
    Name,
    Seconds,
    Section,
    Share,
    settings_error,
    time_zone,
)

SHORTLIST_PER_SLOT = 4
LIVE_HALF_LIFE = 3 * DAY_SECONDS


class FeedSettings(Section):
    """A `[feeds.NAME]` table: how the feed is scored, counted and priced, and its channels."""

    model: FilePath | None = Field(
        None,
        description="Path of the model bundle to score with. Without one, callers' scores are used. "
        "With `retrain`, the default is `<data_dir>/models/<feed>`.",
    )
    retrain: Seconds | None = Field(
        None,
        description="Train on the feed's own logs once there are enough, and then this often, "
        'such as `"1d"`. Default: never.',
    )
    retrain_min_pages: int = Field(1000, ge=1, description="Logged pages that retraining waits for.")
    retrain_min_actions: int = Field(
        200, ge=1, description="Logged clicks and other actions that retraining waits for."
    )
    retrain_window: Seconds = Field(28 * DAY_SECONDS, description="How far back retraining reads the logs.")
    learn_live: bool = Field(
        True, description="Whether events adjust the model's scores for items and users between trainings."
    )
    live_half_life: Seconds = Field(
        LIVE_HALF_LIFE, description="The time in which an event loses half of its weight in live learning."
    )
    explore: float = Field(
        0,
        ge=0,
        le=10,
        description="A bonus for items of which little is known, in standard deviations of what is unknown. "
        "Try 0.5. It needs `learn_live`.",
    )
    page_size: int = Field(
        10, ge=1, description="Number of items on a page, unless a request says otherwise."
    )
    horizon: Seconds = Field(DAY_SECONDS, description="Length of the window that shares are measured over.")
    timezone: str = Field("UTC", description="Time zone in which windows of whole days start at midnight.")
    count: Literal["viewed", "served"] = Field(
        "viewed",
        description="`viewed` counts the exposures that you report; `served` counts every returned item.",
    )
    late_events: Seconds = Field(
        1800, description="How late an event may arrive and count, and for how long a repeat is recognised."
    )
    late_actions: Seconds = Field(
        7 * DAY_SECONDS,
        description="How late a click or another action may arrive, and still reach histories and the logs.",
    )
    client_values: dict[Name, Annotated[float, Field(gt=0)]] = Field(
        {},
        description="The actions whose `value` a client key may report, each with the largest that is taken, "
        "such as `{ watch = 3600 }`.",
    )
    on_bad_input: Literal["refuse", "skip"] = Field(
        "refuse",
        description="What a bad candidate or an unknown channel costs: `refuse` the request, "
        "or `skip` it and list it in the reply's `warnings`.",
    )
    update_interval: Seconds = Field(1, description="Time between price updates.")
    controller: Literal["auto", "me2a"] = Field(
        "auto", description="`auto` solves for the prices; `me2a` uses the paper's constant step."
    )
    step_size: float | None = Field(
        None,
        gt=0,
        description="Step size η of the `me2a` controller, in units of utility. Required with `me2a`.",
    )
    partitions: int = Field(
        1, ge=1, le=1024, description="Number of event streams that the feed is spread over."
    )
    weights: dict[Name, float] = Field(
        {"click": 1.0}, description="Weight of each action in an item's utility."
    )
    shortlist_per_slot: Annotated[int, Field(ge=1)] | Literal["all"] = Field(
        SHORTLIST_PER_SLOT,
        description="How many candidates the full model scores for each slot of a page. "
        'A light scorer chooses them. `"all"` scores every candidate, as the paper does, '
        "up to 250,000 candidates × slots.",
    )
    max_repeats: dict[Name, Annotated[int, Field(ge=1)]] = Field(
        {}, description="Maximum number of items on a page that share a value of the named feature."
    )
    max_views: MaxViews | None = Field(
        None, description="How often one user may see one item in `max_views_period`."
    )
    max_views_period: Seconds = Field(DAY_SECONDS, description="How long a view counts towards `max_views`.")
    session_ttl: Seconds = Field(1800, description="How long an idle session is remembered.")
    log_sample: Share = Field(1, description="Fraction of pages that are logged for training.")
    channels: dict[Name, ChannelSettings] = Field(min_length=1)
    groups: dict[Name, GroupSettings] = Field({})
    experiments: dict[Name, ExperimentSettings] = Field({})

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        return time_zone(name).key

    @field_validator("horizon")
    @classmethod
    def _whole_units(cls, seconds: float) -> float:
        if seconds % (DAY_SECONDS if seconds > DAY_SECONDS else 1):
            raise ValueError("must be whole seconds up to a day, or whole days")
        return seconds

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.controller == "me2a") != (self.step_size is not None):
            raise ValueError('step_size and controller = "me2a" go together')
        if self.retrain and not self.log_sample:
            raise ValueError("retrain needs logs, so log_sample cannot be 0")
        if self.explore and not self.learn_live:
            raise ValueError("explore needs learn_live, or an item's bonus would never fade")
        if len(self.groups) > MAX_GROUPS:
            raise ValueError(f"groups has {len(self.groups)} entries, and a feed takes at most {MAX_GROUPS}")
        if taken := [name for name in self.groups if name in self.channels]:
            raise ValueError(f"groups.{taken[0]} has the name of a channel; give it its own")
        check_feasible(self.channels, self.groups, self.page_size)
        return self

    @model_validator(mode="after")
    def _experiment_fits(self) -> Self:
        if len(self.experiments) > 1:
            raise ValueError(
                f"experiments has {' and '.join(self.experiments)}, but a feed runs one at a time"
            )
        for name, experiment in self.experiments.items():
            if "/" in name:
                raise ValueError(f"experiments.{name}: the name is part of a URL, so it cannot hold a slash")
            for arm_name, arm in experiment.arms.items():
                key = f"experiments.{name}.arms.{arm_name}"
                for setting, channels in (("slots", arm.slots), ("channels", arm.channels or ())):
                    if unknown := [channel for channel in channels if channel not in self.channels]:
                        raise ValueError(
                            f"{key}.{setting} has {unknown[0]!r}, which is not a channel of the feed"
                        )
                if unknown := [group for group in arm.groups or () if group not in self.groups]:
                    raise ValueError(f"{key}.groups has {unknown[0]!r}, which is not a group of the feed")
                served = self.for_arm(arm_name)
                try:
                    check_feasible(served.channels, served.groups, self.page_size)
                except ValueError as error:
                    raise ValueError(f"{key}: {error}") from None
        return self

    @property
    def bounded(self) -> dict[str, BoundSettings]:
        """The channels, and then the groups."""
        return {**self.channels, **self.groups}

    @property
    def constraints(self) -> list[Constraint]:
        return list(list_constraints(self.channels, self.groups))

    @property
    def usage_keys(self) -> list[str]:
        """The keys of the constraints after the channels: those whose use depends on an item's features."""
        return [constraint.key for constraint in self.constraints[len(self.channels) :]]

    @property
    def experiment(self) -> str | None:
        """The name of the feed's experiment, if it has one."""
        return next(iter(self.experiments), None)

    @property
    def arms(self) -> Mapping[str, ArmSettings]:
        """The arms of the feed's experiment, if it has one."""
        return {} if self.experiment is None else self.experiments[self.experiment].arms

    @property
    def counted_arms(self) -> list[str]:
        """The arms that have their own counts: those that mirec fills, and fixed ones under a budget."""
        has_budget = any(bounds.max_total is not None for bounds in self.bounded.values())
        blends = ("mirec", "fixed") if has_budget else ("mirec",)
        return [name for name, arm in self.arms.items() if arm.blend in blends]

    @property
    def arms_with_own_model(self) -> list[str]:
        return [name for name, arm in self.arms.items() if arm.model not in (None, self.model)]

    def for_arm(self, name: str) -> "FeedSettings":
        """The settings that one arm of the experiment is served with."""
        arm = self.arms[name]
        changes = {key: getattr(arm, key) for key in OVERRIDES if getattr(arm, key) is not None}
        for table in ("channels", "groups"):
            entries = changes[table] = dict(getattr(self, table))
            for entry, override in (getattr(arm, table) or {}).items():
                entries[entry] = entries[entry].model_copy(update=override.model_dump(exclude_unset=True))
        return self.model_copy(update=changes | {"experiments": {}})

    def with_bounds(self, overrides: Mapping[str, BoundsOverride]) -> "FeedSettings":
        """Return a copy with live bounds applied, or raise SettingsError if they cannot all hold.

        Overrides of channels and groups that the feed no longer has are ignored.
        """
        # An arm overrides only the keys that it sets, so the others must stay unset.
        values = self.model_dump(exclude_unset=True)
        for name, bounds in (values["channels"] | values.get("groups", {})).items():
            bounds.update(overrides.get(name, {}))
        try:
            return FeedSettings.model_validate(values)
        except ValidationError as error:
            raise settings_error(error) from None
