"""Plots latency against request rate."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.speed.measures import BUDGET_MS, Measurement
from benchmarks.speed.open_loop import Arrivals

_STYLES = ({"color": "#0072b2", "marker": "o"}, {"color": "#d55e00", "marker": "s"})


def draw_latency(curves: Mapping[Arrivals, Mapping[str, Sequence[Measurement]]], path: Path) -> None:
    """Save a plot of p50 and p99 latency, with a panel for each arrival pattern."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panels = figure.subplots(1, len(curves), sharex=True, sharey=True)
    for axes, (arrivals, by_name) in zip(panels, curves.items(), strict=True):
        for (name, measurements), style in zip(by_name.items(), _STYLES, strict=True):
            rates = [result.offered_rate for result in measurements]
            axes.plot(rates, [result.p99_ms for result in measurements], label=f"p99, {name}", **style)
            axes.plot(rates, [result.p50_ms for result in measurements], "--", label=f"p50, {name}", **style)
        axes.axhline(BUDGET_MS, color="grey", linewidth=1, label=f"budget, {BUDGET_MS} ms")
        axes.set(title=f"{arrivals.capitalize()} arrivals", xlabel="Pages a second, with their events")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set(ylabel="Milliseconds from scheduled send", ylim=(0, None))
    panels[-1].legend(frameon=False, loc="upper right")
    figure.savefig(path, dpi=120)
