"""Forecasts the traffic in the rest of a window, from the shape of past windows."""

import math

import numpy as np

from mirec.allocation import Window
from mirec.settings import FeedSettings

# A window is divided into equal parts: at most this many, each at least this many updates long.
_MAX_PARTS = 48
_MIN_UPDATES_PER_PART = 5
# The time constant of the latest rate, which gives the traffic per update, in updates.
_LATEST_RATE_UPDATES = 2
# The time constant of the recent rate, which scales the forecast. It is this many updates, or the window's
# length over this divisor if that is longer.
_RECENT_RATE_UPDATES = 3
_RECENT_RATE_WINDOW_DIVISOR = 100
# A rate counts as at most this multiple of the usual one, so that a single burst is not forecast to recur.
_MAX_RATE_RATIO = 2
# Traffic is expected to recover to at most this multiple of the recent rate.
_MAX_RECOVERY = 4


class _DecayingRate:
    """Items per second, with past data weighted by exp(−age / memory). `memory` is in seconds."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._items = 0.0
        self._seconds = 0.0

    def add(self, items: float, seconds: float) -> None:
        decay = math.exp(-seconds / self._memory)
        self._items = decay * self._items + items
        self._seconds = decay * self._seconds + seconds

    @property
    def value(self) -> float:
        return self._items / self._seconds if self._seconds else 0.0


class TrafficForecast:
    """Forecasts served items from the shape: the usual items per second in each part of a window.

    The forecast tends to be low. That is the safe side, since pacing then only makes up a shortfall sooner
    than it had to.
    """

    def __init__(self, feed: FeedSettings, shape: list[float | None]) -> None:
        self._interval = feed.update_interval
        parts = int(np.clip(feed.horizon / self._interval / _MIN_UPDATES_PER_PART, 1, _MAX_PARTS))
        self._shape = np.array(shape if len(shape) == parts else [None] * parts, dtype=float)
        self._latest = _DecayingRate(_LATEST_RATE_UPDATES * self._interval)
        self._recent = _DecayingRate(
            max(_RECENT_RATE_UPDATES * self._interval, feed.horizon / _RECENT_RATE_WINDOW_DIVISOR)
        )
        # The current part, as (window start, index), and the mean rate within it.
        self._part = (0, 0)
        self._part_rate = _DecayingRate(math.inf)
        self._added_at: float | None = None

    @property
    def per_update(self) -> float:
        """The items served in one update interval, at the latest rate."""
        return self._latest.value * self._interval

    def shape(self) -> list[float | None]:
        """Return the shape for storing, with None for a part that has not been observed yet."""
        return [None if math.isnan(rate) else rate for rate in self._shape.tolist()]

    def add(self, now: float, window: Window, items: float) -> None:
        """Record the items served since the last call, and update the shape if a part has ended."""
        seconds = self._interval if self._added_at is None else max(0.0, now - self._added_at)
        for rate in (self._latest, self._recent, self._part_rate):
            rate.add(items, seconds)
        part = (window.start, int(self._position(now, window)))
        if part != self._part:
            if self._added_at is not None:
                self._update_shape(self._part[1], self._part_rate.value)
                self._part_rate = _DecayingRate(math.inf)
            self._part = part
        self._added_at = now

    def remaining(self, now: float, window: Window, *, recovers: bool = False) -> float:
        """Return the items expected from `now` to the end of the window.

            remaining = Σ over parts of scale × usual rate × seconds left in the part
            scale = min(recent rate / usual rate of the current part, _MAX_RATE_RATIO)

        A part with no usual rate yet is forecast at the recent rate. So is one that has had no traffic,
        unless the current part has had some: the feed may simply not have been live then.

        recovers: whether to expect a lull to end. Such parts are then forecast at up to the busiest rate so
        far, and the more so the more of the window is left. Otherwise a first night would get a day's budget.
        """
        if now >= window.end:
            return 0.0
        position = self._position(now, window)
        recent = self._recent.value
        usual = self._shape[int(position)]
        scale = min(recent / usual, _MAX_RATE_RATIO) if usual > 0 else 1
        unknown = np.isnan(self._shape) if usual > 0 else ~(self._shape > 0)
        guess = recent
        if recovers:
            busiest = np.clip(np.nanmax(self._shape, initial=0), recent, _MAX_RECOVERY * recent)
            guess += (busiest - recent) * (1 - position / len(self._shape))
        rates = np.where(unknown, guess, scale * self._shape)
        fraction_left = np.clip(np.arange(1, len(rates) + 1) - position, 0, 1)
        return float(rates @ fraction_left) * (window.end - window.start) / len(rates)

    def _position(self, now: float, window: Window) -> float:
        """Return how far into the window `now` is, measured in parts."""
        return (now - window.start) / (window.end - window.start) * len(self._shape)

    def _update_shape(self, part: int, rate: float) -> None:
        """Move a part's usual rate halfway to the rate just observed, or set it if it has none."""
        usual = self._shape[part]
        self._shape[part] = (usual + min(rate, _MAX_RATE_RATIO * usual)) / 2 if usual > 0 else rate
