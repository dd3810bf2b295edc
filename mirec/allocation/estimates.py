"""What a partition's consumer has measured about views, for the feed's leader to set prices by.

Lists are indexed by constraint: `ViewEstimate.channels`, and then its `usage_keys`.
"""

from msgspec import Struct

from mirec.allocation.messages import ViewRates


class WindowEstimate(Struct):
    """The exposures that one window has earned but that are not counted yet."""

    # Those expected to arrive, and the variance of each channel's.
    in_flight: list[float]
    variance: list[float]
    # Those that may or may not arrive: of retries, and of past periods whose views are overdue. They count
    # against a channel's cap, and not towards its floor.
    doubtful: list[float]
    # While view rates are unknown: the slots served, by constraint and position.
    served: list[list[float]] | None
    # `variance` is that of a share. This is that of the amount itself, which also varies with scrolling.
    total_variance: list[float]


class ChannelViews(Struct):
    """One channel's views, as measured. A group or a cost has the mean of its items' channels."""

    # The mean P(seen) of its recently served items, and their median delay in seconds. None until measured.
    seen_part: float | None = None
    delay: float | None = None
    # Whether its views have stopped, or are far fewer than its rate predicts.
    overdue: bool = False
    # Until a channel has been served for `late_events`, a low rate may only mean late views. This is the
    # most that the true rate is taken to be, as a multiple of the estimate.
    max_factor: float = 1.0
    # When that time is up, in epoch seconds.
    mature_at: float = 0.0
    # The part of `max_factor` that the channel's own delays give reason for, by a tail that is still growing.
    tail_factor: float = 1.0
    # Like `max_factor`, but also allowing for a tail that all channels have, which changes a total.
    total_factor: float = 1.0


class ViewEstimate(Struct):
    """One partition's view rates, and its uncounted exposures by the start of their window."""

    channels: list[str]
    # None until enough views have come.
    rates: ViewRates | None
    by_channel: list[ChannelViews]
    windows: dict[int, WindowEstimate]
    # The typical time from serving an item to the timestamp of its exposure, which decides its window.
    stamp_lag: float
    usage_keys: list[str] = []
