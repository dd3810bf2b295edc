"""What a controller needs to carry on where another stopped."""

from msgspec import Struct

from mirec.allocation.messages import ViewRates


class ChannelState(Struct):
    price: float
    max_share: float
    # Exposures of this window above a cap that was lowered after they were counted.
    exempt: float


class PricerState(Struct):
    window_start: int
    channels: dict[str, ChannelState]
    # None until a ranker has reported scores.
    spread: float | None
    # In the order of `channels`.
    views: ViewRates | None
    # Seconds from serving an item to counting its exposure.
    delay: float
    # Items served a second in each part of a window; None where that is not known yet.
    traffic_shape: list[float | None]
