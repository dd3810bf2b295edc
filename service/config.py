"""How the pages of a feed, or of one arm of its experiment, are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from mirec.allocation.view_limits import ViewLimits
from mirec.experiments.assignment import Assigner
from mirec.page import PageRules
from mirec.settings import FeedSettings
from mirec.settings.constraints import Constraint
from mirec.settings.experiments import Blend
from mirec.wire.experiments import ExperimentControls


@dataclass(frozen=True, slots=True)
class FeedConfig:
    """The settings in force, and what is derived from them.

    A live change replaces it whole. A request keeps the one that it started with.
    """

    settings: FeedSettings
    channels: Sequence[str]
    channel_indices: Mapping[str, int]
    constraints: Sequence[Constraint]
    rules: PageRules
    view_limits: ViewLimits
    # Only a feed with an experiment has these.
    arms: "Mapping[str, FeedConfig]" = field(default_factory=dict)
    assigner: Assigner | None = None
    # Only an arm has these. `fixed_pattern` is the channel of each slot, if its blend is "fixed".
    arm: str | None = None
    blend: Blend = "mirec"
    fixed_pattern: Sequence[int] = ()

    @property
    def with_arms(self) -> "list[FeedConfig]":
        """This configuration, and then those of its arms."""
        return [self, *self.arms.values()]


def feed_config(name: str, settings: FeedSettings, controls: ExperimentControls | None = None) -> FeedConfig:
    """controls: the experiment's live coverage and state. By default the settings' own apply."""
    channel_indices = {channel: index for index, channel in enumerate(settings.channels)}
    config = FeedConfig(
        settings,
        list(settings.channels),
        channel_indices,
        settings.constraints,
        PageRules.from_settings(settings),
        ViewLimits(settings),
    )
    if settings.experiment is None:
        return config
    assigner = Assigner(name, settings.experiment, settings.experiments[settings.experiment])
    if controls:
        assigner.coverage, assigner.stopped = controls.coverage, controls.stopped
    arms = {
        arm_name: replace(
            feed_config(name, settings.for_arm(arm_name)),
            arm=arm_name,
            blend=arm.blend,
            fixed_pattern=[channel_indices[channel] for channel in arm.slots],
        )
        for arm_name, arm in settings.arms.items()
    }
    return replace(config, arms=arms, assigner=assigner)
