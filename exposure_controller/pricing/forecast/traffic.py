"""How much traffic the window still has to come, from the shape of past windows."""

import math

import numpy as np

from mirec.allocation import Window
from mirec.settings import FeedSettings

_MAX_PARTS = 48
_UPDATES_PER_PART = 5


class _Rate:
    """Items a second, forgetting over `memory` seconds."""

    def __init__(self, memory: float) -> None:
        self._memory, self._items, self._seconds = memory, 0.0, 0.0

    def add(self, items: float, seconds: float) -> None:
        kept = math.exp(-seconds / self._memory)
        self._items, self._seconds = kept * self._items + items, kept * self._seconds + seconds

    @property
    def value(self) -> float:
        return self._items / self._seconds if self._seconds else 0.0


class Traffic:
    """Counts served items. It errs low, which only repays a debt sooner than was needed."""

    def __init__(self, feed: FeedSettings, shape: list[float | None]) -> None:
        self._interval = feed.update_interval
        parts = int(np.clip(feed.horizon / self._interval / _UPDATES_PER_PART, 1, _MAX_PARTS))
        self._shape = np.array(shape if len(shape) == parts else [None] * parts, dtype=float)
        self._latest = _Rate(2 * self._interval)
        self._recent = _Rate(max(3 * self._interval, feed.horizon / 100))
        self._part, self._in_part = (0, 0), _Rate(math.inf)
        self._added_at: float | None = None

    @property
    def per_update(self) -> float:
        return self._latest.value * self._interval

    def shape(self) -> list[float | None]:
        return [None if math.isnan(rate) else rate for rate in self._shape.tolist()]

    def add(self, now: float, window: Window, items: float) -> None:
        seconds = self._interval if self._added_at is None else max(0.0, now - self._added_at)
        for rate in (self._latest, self._recent, self._in_part):
            rate.add(items, seconds)
        part = (window.start, int(self._place(now, window)))
        if part != self._part:
            if self._added_at is not None:
                self._remember(self._part[1], self._in_part.value)
                self._in_part = _Rate(math.inf)
            self._part = part
        self._added_at = now

    def remaining(self, now: float, window: Window) -> float:
        if now >= window.end:
            return 0.0
        place, recent = self._place(now, window), self._recent.value
        usual = self._shape[int(place)]
        level = min(recent / usual, 2) if usual > 0 else 1
        rates = np.where(np.isnan(self._shape), recent, level * self._shape)
        ahead = np.clip(np.arange(1, len(rates) + 1) - place, 0, 1)
        return float(rates @ ahead) * (window.end - window.start) / len(rates)

    def _place(self, now: float, window: Window) -> float:
        return (now - window.start) / (window.end - window.start) * len(self._shape)

    def _remember(self, part: int, rate: float) -> None:
        usual = self._shape[part]
        # One burst must not be expected again.
        self._shape[part] = (usual + min(rate, 2 * usual)) / 2 if usual > 0 else rate
