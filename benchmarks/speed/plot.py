"""Latency against rate."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.speed.measures import BUDGET_MS, Measure


def draw_latency(curves: Mapping[str, Sequence[Measure]], path: Path) -> None:
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, measures), colour, marker in zip(curves.items(), ("#0072b2", "#d55e00"), "os", strict=False):
        rates = [each.offered_rate for each in measures]
        axes.plot(
            rates, [each.p99_ms for each in measures], marker=marker, color=colour, label=f"{name}, p99"
        )
        axes.plot(
            rates, [each.p50_ms for each in measures], "--", marker=marker, color=colour, label=f"{name}, p50"
        )
    axes.axhline(BUDGET_MS, color="grey", linewidth=1, label=f"budget, {BUDGET_MS} ms")
    axes.set(
        xlabel="Pages a second, each with its events, on one core", ylabel="Milliseconds from scheduled send"
    )
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=120)
