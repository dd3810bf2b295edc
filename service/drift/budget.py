"""Limits the CPU time that sampling takes."""

from random import random

# The budget also grows by this share of the clock's time, so that a quiet feed gathers evidence too.
_SHARE_OF_CLOCK = 0.0001
# The chance that a page is sampled while there is time to spend. It spreads the savings over more pages.
_CHANCE = 1 / 3


class CpuBudget:
    """A token bucket of CPU seconds, which each request fills by a share of its own time. It starts full."""

    def __init__(self, share: float, capacity_seconds: float) -> None:
        self._share = share
        self._seconds = self._capacity_seconds = capacity_seconds
        self._filled_at = 0.0

    def allows_sample(self, request_seconds: float, now: float) -> bool:
        """Earn from one request, and decide whether to sample it."""
        earned = self._share * request_seconds + _SHARE_OF_CLOCK * max(now - self._filled_at, 0)
        self._seconds = min(self._seconds + earned, self._capacity_seconds)
        self._filled_at = now
        return self._seconds > 0 and random() < _CHANCE

    def spend(self, seconds: float) -> None:
        self._seconds -= seconds
