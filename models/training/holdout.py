"""Chooses the pages that the gate measures on, and refits a trained model without them.

A finished model's effects and calibration include the validation slice. For the gate, both are fitted up to
where its pages start, so that the new model is exactly as up to date as a current model that ends there.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import dropwhile, islice
from pathlib import Path
from typing import NamedTuple

from mirec.logs.reading import TimeRange
from mirec.logs.records import LoggedPage
from models.dataset.prepare import Dataset, with_shorter_validation
from models.network.model import Network
from models.training.calibration import calibrate
from models.training.checkpoint import Checkpoint

# With fewer pages than this after the current model's last, they are not measured on their own.
_MIN_PAGES = 10
# Bounds the time that the gate takes.
_MAX_PAGES = 20_000


class Holdout(NamedTuple):
    """Some of the gate's pages, and the model as it stood before them."""

    checkpoint: Checkpoint
    read_pages: Callable[[], Iterator[LoggedPage]]
    # Whether the pages are known to lie outside the time that the current model was fitted on.
    is_new_to_current: bool


def hold_out(
    checkpoint: Checkpoint,
    network: Network,
    dataset: Dataset,
    read: Callable[[TimeRange], Iterable[LoggedPage]],
    *,
    current_fitted_ms: tuple[int, int] | None,
    scratch: Path,
) -> list[Holdout]:
    """The validation slice, and then the part of it after the current model's last page, if that differs.

    `current_fitted_ms` is the current model's `ModelDescription.fitted_ms`, if there is such a model.
    """
    validation = dataset.validation_slice
    times = validation.timestamps_ms
    first = max(len(times) - _MAX_PAGES, 0)
    # For each holdout's first page, whether the pages from there on are new to the current model.
    starts = {first: current_fitted_ms is not None and times[-1] < current_fitted_ms[0]}
    if current_fitted_ms is not None and not starts[first]:
        later = max(bisect_right(times, current_fitted_ms[1]), first)
        if len(times) - later >= _MIN_PAGES:
            starts[later] = True

    def validation_pages(start: int, end: int) -> Iterator[LoggedPage]:
        pages = (page for page in read(TimeRange(since_ms=times[0])) if page.shown)
        return islice(dropwhile(lambda page: page.request_id != validation.first_request, pages), start, end)

    holdouts = []
    for start, is_new in starts.items():
        before = with_shorter_validation(dataset, validation_pages(0, start), scratch)
        refitted = replace(checkpoint, effects=before.effects, calibration=calibrate(network, before))
        holdouts.append(Holdout(refitted, partial(validation_pages, start, len(times)), is_new))
    return holdouts
