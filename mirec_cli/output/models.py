"""The lines that `mirec status` and `mirec retrain` print about a feed's models."""

from typing import TYPE_CHECKING

from mirec.wire.models import Retraining, TrainingRun
from mirec.wire.status import Overview
from mirec.wire.times import iso
from mirec_cli.output.tables import print_lines

if TYPE_CHECKING:
    from mirec.bundle.runs import Run


def print_models(overview: Overview) -> None:
    """Print the model in use, the latest training run, retraining and drift, as far as the feed has them."""
    lines = [f"Model {model} is in use." for model in overview.rankers.models if model]
    if runs := overview.models.runs:
        lines.append(f"{describe_run(runs[0])}.")
    if overview.retraining:
        lines.append(f"{describe_retraining(overview.retraining)}.")
    for drift in overview.drift.features:
        lines.append(f"Feature {drift.feature} is mostly {drift.problem.replace('_', ' ')} in requests.")
    if (clicks := overview.drift.clicks) and clicks.drifted:
        lines.append(
            f"Clicks have drifted: a sample got {clicks.observed:,}, "
            f"where the model predicted {clicks.predicted:,.0f}."
        )
    if lines:
        print_lines(lines)


def describe_run(run: "Run | TrainingRun") -> str:
    model = f"model {run.model}" if run.model else "no model"
    reason = f": {run.reason}" if run.reason else ""
    return f"Training at {iso(run.ended_ms // 1000)} gave {model} ({run.outcome}){reason}"


def describe_retraining(status: Retraining) -> str:
    if status.next_at is not None:
        return f"The next training is due at {iso(int(status.next_at))}"
    if status.state == "training":
        return "A model is being trained"
    return f"Retraining is {status.state}: {status.detail}"
