"""Plots latency against request rate."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.speed.measures import BUDGET_MS, Measurement

_STYLES: tuple[dict[str, Any], ...] = (
    {"color": "#0072b2", "marker": "o"},
    {"color": "#56b4e9", "marker": "s"},
    {"color": "#d55e00", "marker": "^"},
    {"color": "#009e73", "marker": "D"},
)


def draw_latency(curves: Mapping[str, Sequence[Measurement]], path: Path) -> None:
    """Save a plot of each server's p99 in its quiet turns. A curve ends where over 1% are refused."""
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for (name, measurements), style in zip(curves.items(), _STYLES, strict=True):
        rates = [result.offered_rate for result in measurements]
        axes.plot(rates, [result.quiet.p99_ms for result in measurements], label=name, **style)
    axes.axhline(BUDGET_MS, color="grey", linewidth=1, label=f"budget, {BUDGET_MS} ms")
    axes.set(
        xlabel="Pages a second, at random",
        ylabel="p99 in quiet turns, ms from when due",
        ylim=(0, 3 * BUDGET_MS),
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside right upper")
    figure.savefig(path, dpi=120)
