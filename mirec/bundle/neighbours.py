"""The part of CAR that is linear in what a candidate shares with its neighbours, the last few items above it.

    effect = Σ weight[distance, field] × log2(1 + the keys of that field that the two items have in common)

`models.network.car.NeighbourEffects` is its counterpart in training.
"""

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.bundle.embedding import EmbeddedRequest
from mirec.bundle.utility import Utility
from mirec.kernels import kernels

# The name of the weights in a bundle, [distances, fields, outputs].
NEIGHBOUR_WEIGHTS = "car.neighbours.weight"


class NeighbourModel:
    """A bundle's weights, without the fields that have no effect."""

    def __init__(self, weights: Floats, key_starts: Ints) -> None:
        fields = np.flatnonzero(weights.any(axis=(0, 2)))
        self.weights = weights.take(fields, axis=1)
        # Which of an item's keys belong to those fields, and where each field's then start.
        self.columns = np.concatenate([np.arange(*key_starts[field : field + 2]) for field in fields])
        self.key_starts = np.cumsum([0, *np.diff(key_starts)[fields]])


class PageNeighbours:
    """The effects on one request's targets as its page fills. It starts below the session's previous page.

    `next_slot` is what to add to their raw outputs at the slot to be filled, [outputs, targets].
    """

    def __init__(self, model: NeighbourModel, request: EmbeddedRequest, targets: Ints) -> None:
        assert request.keys is not None
        self._keys = request.keys.take(model.columns, axis=1)
        self._candidates = targets, request.channel_rows
        self._effects = np.zeros((len(model.weights), model.weights.shape[2], len(targets)), np.float32)
        self._model = model.weights, model.key_starts, self._keys.take(targets, axis=0)
        self.next_slot = self._effects[0]
        for keys in () if request.earlier_keys is None else request.earlier_keys.take(model.columns, axis=1):
            kernels.add_neighbour(*self._model, keys, self._effects)

    def place(self, candidate: int) -> None:
        kernels.add_neighbour(*self._model, self._keys[candidate], self._effects)

    def look_ahead(
        self, utility: Utility, offsets: Floats, outputs: Floats, price: Floats, scores: Floats
    ) -> int | None:
        """The best candidate for this slot and the next, as `mirec.kernels.fallback.look_ahead` describes."""
        best = kernels.look_ahead(
            *utility.formula, *self._model, self._effects, offsets, outputs, *self._candidates, price, scores
        )
        return None if best < 0 else best
