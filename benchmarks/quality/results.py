"""The metrics of one model on one test split, and the tables built from them."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec
import numpy as np

from mirec.arrays import Floats, Ints
from mirec.ranking_metrics import ndcg
from models.evaluation.metrics import auc, log_loss


class QualityMetrics(msgspec.Struct):
    """Click-prediction metrics on a test split. None means that a metric does not apply."""

    auc: float | None
    log_loss: float | None
    ndcg_at_10: float | None
    # Predicted over observed clicks, in each channel above 5% of the rows.
    calibration: dict[str, float | None] = {}


class QualityResult(msgspec.Struct):
    """One line of results.jsonl: a model trained on a data set with one seed."""

    dataset: str
    model: str
    seed: int
    figures: QualityMetrics


def measure(clicks: Floats, as_shown: Floats, for_ordering: Floats, seen_per_page: Ints) -> QualityMetrics:
    """Compute AUC and log loss from `as_shown`, and NDCG from `for_ordering`.

    `as_shown` holds click probabilities given each item's slot, and `for_ordering` scores that ignore the
    slot. These and `clicks` are [items seen], page after page. seen_per_page: [pages].
    """
    ends = seen_per_page.cumsum()[:-1]
    pages = zip(np.split(clicks, ends), np.split(for_ordering, ends), strict=True)
    ndcgs = [
        ndcg(gains[np.argsort(-scores)], gains) for gains, scores in pages if len(gains) > 1 and gains.any()
    ]
    return QualityMetrics(
        auc(clicks, as_shown), log_loss(clicks, as_shown), float(np.mean(ndcgs)) if ndcgs else None
    )


def read_results(path: Path) -> list[QualityResult]:
    return msgspec.json.Decoder(QualityResult).decode_lines(path.read_bytes()) if path.exists() else []


def table(results: Sequence[QualityResult], dataset: str, models: Iterable[str]) -> str:
    """Format a data set's results as Markdown. Each cell is the mean over seeds ± the standard deviation."""
    lines = ["| Model | AUC | Log loss | NDCG@10 | Seeds |", "|---|---|---|---|---|"]
    for model in models:
        runs = [result.figures for result in results if (result.dataset, result.model) == (dataset, model)]
        if runs:
            cells = (
                _mean_and_deviation([getattr(run, name) for run in runs])
                for name in ("auc", "log_loss", "ndcg_at_10")
            )
            lines.append(f"| {model} | {' | '.join(cells)} | {len(runs)} |")
    return "\n".join(lines)


def calibration_range(results: Sequence[QualityResult], dataset: str) -> str:
    """Format the lowest and highest ratio of predicted to observed clicks on a data set."""
    ratios = [
        ratio
        for result in results
        if result.dataset == dataset
        for ratio in result.figures.calibration.values()
        if ratio
    ]
    return f"{min(ratios):.3f} to {max(ratios):.3f}" if ratios else "not measured"


def _mean_and_deviation(numbers: Sequence[float | None]) -> str:
    known = [number for number in numbers if number is not None]
    if len(known) < 2:
        return f"{known[0]:.4f}" if known else "-"
    return f"{np.mean(known):.4f} ± {np.std(known, ddof=1):.4f}"
