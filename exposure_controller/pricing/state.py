"""The pricing state that is stored in Redis, so that another controller can take over."""

from msgspec import Struct

from mirec.settings.constraints import Constraint


class ChannelState(Struct):
    """One constraint's uncentred price, and the cap that was in force."""

    price: float
    max_share: float
    # This window's exposures that exceed the cap only because it was lowered after they were counted.
    exempt: float


class PricerState(Struct):
    """Everything that a `Pricer` keeps across a restart or a change of leader."""

    window_start: int
    channels: dict[str, ChannelState]
    # The scale of the utilities (`RequestSample.spread`). None until a worker has reported scores.
    spread: float | None
    # Items served per second in each equal part of a window; None where that is not known yet.
    traffic_shape: list[float | None]
    # By key, the constraints after the channels.
    usage: dict[str, ChannelState] = {}

    def of(self, constraint: Constraint) -> ChannelState | None:
        is_channel = constraint.kind == "channel"
        return self.channels.get(constraint.name) if is_channel else self.usage.get(constraint.key)
