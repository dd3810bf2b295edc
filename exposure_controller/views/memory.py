"""What the view estimator stores in Redis, so that another consumer can go on from it."""

from msgspec import Struct


class ChannelMemory(Struct):
    """What has been learned of one channel's views, beyond what its receipts and fingerprints hold."""

    # When it was first served; None if never.
    since: float | None
    # By position: the slots served and seen in cohorts that have expired, fading with age.
    served: list[float]
    seen: list[float]
    # By delay bin, as in `Delays`.
    arrived: list[float]
    at_risk: list[float]
    # The last fit, as in `RateFit`.
    rate: float
    views: float
    trials: float
    # By window start: the views presumed for expired cohorts that had no tracking.
    presumed: dict[int, float]


class ViewMemory(Struct):
    """The stored part of a `ViewEstimator`. Its cohorts are rebuilt from the stored receipts."""

    channels: dict[str, ChannelMemory]
    by_slot: list[float]
    cohort_seconds: int
    expired_until: float
    rates_known: bool
    stamp_lag: float
