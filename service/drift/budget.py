"""Limits the CPU time that sampling takes."""

# The budget also grows by this share of the clock's time, so that a quiet feed gathers evidence too.
_SHARE_OF_CLOCK = 0.0001


class CpuBudget:
    """A token bucket of CPU seconds, which requests fill by a share of their own time. It starts full."""

    def __init__(self, share: float, capacity_seconds: float) -> None:
        self._share = share
        self._seconds = self._capacity_seconds = capacity_seconds
        self._filled_at = 0.0

    def earn(self, request_seconds: float, now: float) -> bool:
        """Earn from the requests since the last call, and return whether there is time to spend."""
        earned = self._share * request_seconds + _SHARE_OF_CLOCK * max(now - self._filled_at, 0)
        self._seconds = min(self._seconds + earned, self._capacity_seconds)
        self._filled_at = now
        return self._seconds > 0

    def spend(self, seconds: float) -> None:
        self._seconds -= seconds
