"""Draws a study's results. Needs matplotlib."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from simulator.model_study import ModelRow
from simulator.study import MethodRow, RegretRow, Results

# Each method's colour and marker, so that the plots can be read without colour.
_STYLES = {
    "Fixed": ("#7f7f7f", "s"),
    "β-WPO": ("#e69f00", "^"),
    "HCA2E": ("#009e73", "v"),
    "ME2A": ("#cc79a7", "D"),
    "mirec": ("#0072b2", "o"),
}
# Smaller floor misses are drawn at this value, since the axis is logarithmic.
_MIN_MISS = 1e-4


def draw(results: Results, folder: Path) -> list[Path]:
    """Save a plot for each part of the study that has results, and return the files' paths."""
    figures = {
        "allocation-methods.png": results.methods and _methods_figure(results.methods),
        "exposure-by-position.png": results.model and _positions_figure(results.model),
        "regret.png": results.regret and _regret_figure(results.regret),
    }
    drawn = {folder / name: figure for name, figure in figures.items() if isinstance(figure, Figure)}
    for path, figure in drawn.items():
        folder.mkdir(parents=True, exist_ok=True)
        for axes in figure.axes:
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(path, dpi=110)
    return list(drawn)


def _methods_figure(rows: Sequence[MethodRow]) -> Figure:
    figure = Figure((10, 1.6 + 0.36 * len(rows)), layout="constrained")
    utility, miss = figure.subplots(1, 2, sharey=True)
    for index, name in enumerate(rows[0].methods):
        colour, marker = _STYLES[name]
        row_metrics = [row.methods[name] for row in rows]
        # Offset each method a little within its scenario's row.
        y = np.arange(len(rows)) + 0.13 * (index - 2)
        utility.scatter(
            [metrics.utility for metrics in row_metrics], y, c=colour, marker=marker, s=22, label=name
        )
        miss.scatter(
            [max(metrics.floor_miss, _MIN_MISS) for metrics in row_metrics],
            y,
            c=colour,
            marker=marker,
            s=22,
        )
    utility.set_yticks(range(len(rows)), [row.title for row in rows])
    utility.invert_yaxis()
    utility.set_xlabel("Utility, as a part of the hindsight optimum")
    utility.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    miss.set(xlabel="Worst miss of a floor", xscale="log")
    miss.set_xticks([1e-4, 1e-3, 1e-2, 1e-1, 1], ["≤ 0.01%", "0.1%", "1%", "10%", "100%"])
    figure.legend(loc="outside upper center", ncols=len(_STYLES), frameon=False, title="Simulated")
    return figure


def _positions_figure(rows: Sequence[ModelRow]) -> Figure:
    figure = Figure((10, 3.8), layout="constrained")
    share, clicks = figure.subplots(1, 2)
    for row in rows:
        if row.setting == rows[0].setting and row.method in _STYLES:
            colour, marker = _STYLES[row.method]
            share.plot(row.share_by_slot["ads"], color=colour, marker=marker, label=row.method)
            clicks.plot(row.click_rate_by_slot, color=colour, marker=marker)
    share.set(xlabel="Slot", title="Share of ads, the weakest channel")
    clicks.set(xlabel="Slot", title="Click rate of all channels")
    for axes in (share, clicks):
        axes.set_xticks(range(len(rows[0].click_rate_by_slot)))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(
        loc="outside upper center", ncols=len(_STYLES), frameon=False, title=f"Simulated, {rows[0].setting}"
    )
    return figure


def _regret_figure(rows: Sequence[RegretRow]) -> Figure:
    figure = Figure((10, 3.8), layout="constrained")
    pages = np.array([row.pages for row in rows])
    series = {
        "Regret, in clicks": [row.regret for row in rows],
        "Shortfall under the floors, in exposures": [row.shortfall for row in rows],
    }
    for axes, (title, values) in zip(figure.subplots(1, 2), series.items(), strict=True):
        # Scale the √T reference line to pass through the first positive value.
        scale = next((value / size**0.5 for value, size in zip(values, pages, strict=True) if value > 0), 1)
        axes.plot(pages, values, color=_STYLES["mirec"][0], marker="o", label="mirec (simulated)")
        axes.plot(pages, scale * pages**0.5, "k--", label="√T")
        axes.plot(pages, scale * pages / pages[0] ** 0.5, "k:", label="T")
        axes.set(xscale="log", yscale="log", xlabel="T, pages in the window", title=title)
        axes.legend(frameon=False)
    return figure
