"""Where a request's time went."""

from time import perf_counter

STAGES = ("parse", "features", "queue", "pcr", "car", "session", "log", "reply")


class Stopwatch:
    __slots__ = ("_last", "_started", "laps")

    def __init__(self) -> None:
        self._started = self._last = perf_counter()
        self.laps: dict[str, float] = {}

    def lap(self, stage: str) -> None:
        """Charge the time since the last lap to `stage`."""
        now = perf_counter()
        self.laps[stage] = self.laps.get(stage, 0) + now - self._last
        self._last = now

    @property
    def total(self) -> float:
        return perf_counter() - self._started

    def server_timing(self) -> str:
        laps = [*self.laps.items(), ("total", self.total)]
        return ", ".join([f"{stage};dur={seconds * 1000:.3f}" for stage, seconds in laps])
