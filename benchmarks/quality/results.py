"""One model's figures on one test split, and the tables made of them."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec
import numpy as np

from mirec.arrays import Floats, Ints
from mirec.ranking_metrics import ndcg
from models.evaluation.metrics import auc, log_loss


class Figures(msgspec.Struct):
    auc: float | None
    log_loss: float | None
    ndcg_at_10: float | None
    # Predicted over observed clicks, in each channel above 5% of the rows.
    calibration: dict[str, float | None] = {}


class Result(msgspec.Struct):
    dataset: str
    model: str
    seed: int
    figures: Figures


def measure(clicks: Floats, as_shown: Floats, for_ordering: Floats, seen_per_page: Ints) -> Figures:
    """Arrays are [items seen], page after page. `as_shown` knows each one's slot; `for_ordering` does not."""
    ends = seen_per_page.cumsum()[:-1]
    pages = zip(np.split(clicks, ends), np.split(for_ordering, ends), strict=True)
    ndcgs = [
        ndcg(gains[np.argsort(-scores)], gains) for gains, scores in pages if len(gains) > 1 and gains.any()
    ]
    return Figures(
        auc(clicks, as_shown), log_loss(clicks, as_shown), float(np.mean(ndcgs)) if ndcgs else None
    )


def read_results(path: Path) -> list[Result]:
    return msgspec.json.Decoder(Result).decode_lines(path.read_bytes()) if path.exists() else []


def table(results: Sequence[Result], dataset: str, models: Iterable[str]) -> str:
    """Markdown: the mean over seeds ± their standard deviation."""
    lines = ["| Model | AUC | Log loss | NDCG@10 | Seeds |", "|---|---|---|---|---|"]
    for model in models:
        runs = [result.figures for result in results if (result.dataset, result.model) == (dataset, model)]
        if runs:
            cells = (
                _spread([getattr(run, name) for run in runs]) for name in ("auc", "log_loss", "ndcg_at_10")
            )
            lines.append(f"| {model} | {' | '.join(cells)} | {len(runs)} |")
    return "\n".join(lines)


def calibration_range(results: Sequence[Result], dataset: str) -> str:
    ratios = [
        r for result in results if result.dataset == dataset for r in result.figures.calibration.values() if r
    ]
    return f"{min(ratios):.3f} to {max(ratios):.3f}" if ratios else "not measured"


def _spread(numbers: Sequence[float | None]) -> str:
    known = [number for number in numbers if number is not None]
    if len(known) < 2:
        return f"{known[0]:.4f}" if known else "-"
    return f"{np.mean(known):.4f} ± {np.std(known, ddof=1):.4f}"
