"""The light scorer: a linear model that cheaply estimates the full model's outputs for every candidate.

    outputs = weights · [match, t, viewer ⊙ t, pooled ⊙ t, viewer, pooled, 1]

t is the candidate's embedding, and pooled = Σ history / √(its length). `models.training.distillation` fits
the weights. The scorer chooses the shortlist. With CAR's effects of neighbours added, it fills pages alone
when a worker is short of time.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mirec.arrays import Floats, Ints
from mirec.bundle.neighbours import PageNeighbours
from mirec.bundle.utility import POINTWISE, Utility

# The name of the weights, [outputs, inputs], in checkpoints and bundles.
LIGHT_WEIGHTS = "light.weight"
# The corrections are the mean over about this many of the latest pages that they were measured on.
_REMEMBERED_PAGES = 50
# Once that many have been measured, only one page in this many is.
_PAGES_PER_MEASUREMENT = 100
_TINY = 1e-12


def linear_part(weights: Mapping[str, NDArray[Any]]) -> Floats:
    """The full model's own linear terms, as the light scorer's weights. They serve where none were fitted.

    V_U becomes plain pooling, with each behaviour given the weight that a pair of zero embeddings would get.
    """
    with_viewer, with_interest = np.split(weights["pcr.head.direct.weight"], 2, axis=1)
    hidden = np.maximum(weights["pcr.interest.hidden.bias"], 0)
    activation = weights["pcr.interest.weight.weight"].dot(hidden) + weights["pcr.interest.weight.bias"]
    zeros = np.zeros_like(with_viewer)
    bias = weights["embedding.prior.bias"][:, None]
    return np.hstack(
        [
            weights["embedding.prior.weight"],
            zeros,
            with_viewer,
            activation * with_interest,
            zeros,
            zeros,
            bias,
        ]
    )


class LightScorer:
    """A `SlotScorer` whose scores depend on the slot, but not on the rest of the page."""

    def __init__(
        self,
        utility: Utility,
        outputs: Floats,
        channel_rows: Ints,
        offsets: Floats,
        neighbours: Callable[[Ints], PageNeighbours] | None = None,
    ) -> None:
        """outputs: [outputs, candidates]. offsets: as `slot_offsets` gives them."""
        self.utility = utility
        self.outputs = outputs
        self.offsets = offsets
        self._channel_rows = channel_rows
        self._neighbours = neighbours
        self._everyone = np.arange(len(channel_rows))

    @cached_property
    def pointwise(self) -> Floats:
        return self.scores_of(self._everyone, self.outputs, POINTWISE)[0]

    def score(self, slot: int) -> tuple[Floats, Floats]:
        return self.scores_of(self._everyone, self.outputs, self.utility.offset_row(slot))

    def place(self, candidate: int) -> None:
        """Do nothing, since the scores do not depend on the page."""

    def with_neighbours(self, targets: Ints) -> "LightPageScorer | None":
        """A scorer of these candidates that follows the page, if the model has effects of neighbours."""
        return LightPageScorer(self, targets, self._neighbours(targets)) if self._neighbours else None

    def scores_of(self, targets: Ints, outputs: Floats, row: int) -> tuple[Floats, Floats]:
        """Utility and P(seen) from the targets' outputs, at a row of the offsets. Other candidates get 0."""
        utility, seen = np.zeros((2, len(self._everyone)))
        self.utility(self.offsets, row, outputs, targets, self._channel_rows, utility, seen)
        return utility, seen


class LightPageScorer:
    """The `SlotScorer` that adds the neighbours' effects to the light scorer's outputs."""

    def __init__(self, light: LightScorer, targets: Ints, neighbours: PageNeighbours) -> None:
        self._light = light
        self._targets = targets
        self._outputs = light.outputs.take(targets, axis=1)
        self._neighbours = neighbours

    @property
    def pointwise(self) -> Floats:
        return self._light.pointwise

    def score(self, slot: int) -> tuple[Floats, Floats]:
        self._last_scored = self._light.utility.offset_row(slot), self._outputs + self._neighbours.next_slot
        row, outputs = self._last_scored
        return self._light.scores_of(self._targets, outputs, row)

    def place(self, candidate: int) -> None:
        self._neighbours.place(candidate)

    def look_ahead(self, price: Floats, scores: Floats) -> int | None:
        """As `mirec.bundle.car.CarScorer.look_ahead`."""
        row, outputs = self._last_scored
        light = self._light
        return self._neighbours.look_ahead(light.utility, light.offsets[row], outputs, price, scores)


class LightCalibration:
    """Keeps the light scorer in the full model's units, so that the same prices give the same shares.

    `offsets` is the model's own table plus the recent mean of full − light, for each slot, channel and
    output.
    """

    def __init__(self, slopes: Floats, offsets: Floats) -> None:
        self.offsets = offsets.copy()
        self._slopes = slopes
        self._model_offsets = offsets
        # The total weight that each of the offsets rests on.
        self._evidence = np.zeros((*offsets.shape[:2], 1))
        self._offered = 0

    def wants_page(self) -> bool:
        """Count a page that the full model has filled, and return whether to measure it."""
        self._offered += 1
        return self._offered <= _REMEMBERED_PAGES or self._offered % _PAGES_PER_MEASUREMENT == 0

    def update(self, differences: Floats, channel_rows: Ints, utility: Floats) -> None:
        """Learn from one page's targets. Each counts by its utility, so that sums come out right.

        differences: full − light outputs, as [1 + slots filled, outputs, targets].
        """
        rows, row_of_target = np.unique(channel_rows, return_inverse=True)
        weights = np.equal.outer(row_of_target, np.arange(len(rows))) * (np.abs(utility) + _TINY)[:, None]
        totals = weights.sum(axis=0)[:, None]
        cells = np.s_[: len(differences), rows]
        self._evidence[cells] = self._evidence[cells] * (1 - 1 / _REMEMBERED_PAGES) + totals
        measured = self._model_offsets[cells] + self._slopes * (differences @ weights).mT / totals
        self.offsets[cells] += (measured - self.offsets[cells]) * totals / self._evidence[cells]
