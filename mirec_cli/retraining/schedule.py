"""When a feed's next training run is due. It follows from the recorded runs, so a restart changes nothing."""

from collections.abc import Sequence
from itertools import takewhile

from mirec.bundle.runs import Run

# The wait after a run that gave no new model. It doubles with each such run in a row, up to the interval.
# A failure may be a passing one, while a refusal is mended only by new logs.
_RETRY_SECONDS = {"failed": 300, "refused": 3600}
# A run that ended further ahead than this was dated by a wrong clock.
_CLOCK_SKEW_SECONDS = 300


def past_runs(runs: Sequence[Run], now: float) -> list[Run]:
    """Leave out runs that are dated in the future, which would put the next one off until then."""
    return [run for run in runs if run.ended_ms / 1000 < now + _CLOCK_SKEW_SECONDS]


def next_run_at(runs: Sequence[Run], interval: float) -> float:
    """The time in epoch seconds, or 0 if there has been no run. `runs` are newest first."""
    if not runs:
        return 0
    latest = runs[0]
    wait = interval
    if latest.outcome in _RETRY_SECONDS:
        repeats = len(list(takewhile(lambda run: run.outcome == latest.outcome, runs[1:])))
        wait = min(_RETRY_SECONDS[latest.outcome] * 2**repeats, interval)
    return latest.ended_ms / 1000 + wait
