"""What a load test sends."""

from msgspec import Struct


class LoadPlan(Struct):
    """Reaches the locustfile as JSON in PLAN_VARIABLE."""

    feed: str = "home"
    # Empty for the simulator's own.
    channels: list[str] = []
    rate: float = 50
    seconds: float = 20
    warm_up_seconds: float = 2
    candidates: int = 300
    budget_ms: float = 20
    verdict_path: str | None = None

    @property
    def users(self) -> int:
        """Enough that each has half a second for its page and its events."""
        return max(round(self.rate / 2), 4)


PLAN_VARIABLE = "MIREC_LOADTEST_PLAN"
