"""Completeness: each channel's and group's part of a window's exposures, compared with its bounds."""

from typing import Literal

from msgspec import Struct

Status = Literal["on_track", "catching_up", "capped", "starved", "idle"]
# What can befall the data in Redis.
LossKind = Literal["flushed", "rolled_back", "restarted", "trimmed"]


class WindowSpan(Struct):
    """The time that a window covers, in ISO 8601: from `start` up to but not including `end`."""

    start: str
    end: str


class Loss(Struct):
    """An occasion on which data was lost, or may have been.

    - `kind`: `flushed` (Redis was emptied), `rolled_back` (it went back to an earlier state), `restarted` (it
      restarted or failed over, and its last writes may be missing), `trimmed` (events left a stream before
      they were counted) or `late` (exposures of the window were refused).
    - `at`: when the loss was noticed, in ISO 8601.
    - `since`: when the gap in the data begins, or null if that is unknown.
    """

    kind: LossKind | Literal["late"]
    at: str
    since: str | None
    detail: str


class ChannelCompleteness(Struct):
    """One channel's or group's figures in a window.

    - `share`: the channel's fraction of the window's exposures. `min_share` is its floor and `max_share` its
      cap.
    - `completeness`: `share` divided by `min_share`, or `total` by `min_total` if that is less. Null if there
      is no floor.
    - `price`: the amount taken off its candidates' scores. Below zero promotes it, above zero holds it back.
      It includes what a typical item pays for its `cost`.
    - `status`: `on_track` (within its bounds), `catching_up` (below its floor), `capped` (held back by its
      cap), `starved` (too few candidates to meet its floor) or `idle` (nothing counted in this window).
    - `projected_share`: the share expected when the window closes. Null once it has closed, and until the
      controller has made a projection.
    - `click_rate`: `clicks` divided by `exposures`, or null if there are no exposures.
    - `view_rate`: the fraction of the channel's served items that the controller expects to be seen.
      `view_delay_seconds`: the median time from serving an item until its exposure arrives. Both are null
      until they have been measured, and for a feed that counts served items.
    - `views_overdue`: true while the channel's exposures have stopped, or are far fewer than its `view_rate`
      predicts. Its items are then still presumed to be seen at that rate, so `share` may understate it.
    - `total`: the exposures' summed `cost`, which names a feature, or their number if that is null. It is
      bounded by `min_total` and `max_total`, and `projected_total` is like `projected_share`.
    - `cost_price`: the price of one unit of `cost`, or null.
    """

    exposures: int
    share: float
    min_share: float
    max_share: float
    completeness: float | None
    price: float
    status: Status
    projected_share: float | None = None
    clicks: int = 0
    click_rate: float | None = None
    view_rate: float | None = None
    view_delay_seconds: float | None = None
    views_overdue: bool = False
    total: float = 0
    min_total: float = 0
    max_total: float | None = None
    projected_total: float | None = None
    cost: str | None = None
    cost_price: float | None = None


class Completeness(Struct):
    """Each channel's and group's share of one window, open or closed, beside its floor and cap.

    - `updated_at`: when the controller last updated these figures, in ISO 8601.
    - `lag_seconds`: how far counting is behind. It grows while no controller runs, and is 0 for a closed
      window.
    - `exposures`: the window's total, including those of `removed_channels`.
    - `removed_channels`: the exposures of each channel that is no longer in the settings.
    - `losses`: the losses of data that may have affected the window.
    - `groups`: they may overlap, so their shares need not add up to 1.
    """

    feed: str
    window: WindowSpan
    updated_at: str
    lag_seconds: float
    exposures: int
    channels: dict[str, ChannelCompleteness]
    removed_channels: dict[str, int] = {}
    losses: list[Loss] = []
    groups: dict[str, ChannelCompleteness] = {}


class ClosedWindows(Struct):
    """A feed's closed windows, newest first."""

    windows: list[Completeness]
