"""What a load test sends."""

from msgspec import Struct


class LoadPlan(Struct):
    """The parameters of a load test. The locustfile reads them as JSON from the variable `PLAN_VARIABLE`."""

    feed: str = "home"
    # The feed's channels. If empty, the simulator's own are used.
    channels: list[str] = []
    # Pages a second.
    rate: float = 50
    seconds: float = 20
    warm_up_seconds: float = 2
    candidates: int = 300
    # The highest p99 latency that passes.
    budget_ms: float = 20
    # The file to write the verdict to. If None, it is printed.
    verdict_path: str | None = None

    @property
    def users(self) -> int:
        """The number of locust users: enough that each has half a second for a page and its events."""
        return max(round(self.rate / 2), 4)


PLAN_VARIABLE = "MIREC_LOADTEST_PLAN"
