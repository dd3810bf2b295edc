"""CAR, folded so that a slot costs one small matrix product.

CAR's first layer is linear in the sums, differences and products of the contexts with a candidate's
embedding and its V_L. For given contexts it is therefore one matrix applied to the candidate's column
[embedding, V_L, PCR's outputs, 1], and a slot only has to rebuild that matrix.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from mirec.arrays import Floats
from mirec.bundle.description import Arrays
from mirec.bundle.pcr import EmbeddedRequest
from mirec.features.schema import Schema

# The contexts: h_pre, h_can, and the item placed last, which matters most and which a mean would blur.
# A row of ones after them carries the weights that no context multiplies.
_PLACED, _REMAINING, _LAST, _CONSTANT = range(4)
_EMBEDDING, _V_L = range(2)
# The crosses of H_all in order. Each is a sum, a product and a difference.
CROSSES = (
    (_PLACED, _EMBEDDING),
    (_REMAINING, _EMBEDDING),
    (_REMAINING, _V_L),
    (_PLACED, _V_L),
    (_LAST, _EMBEDDING),
)
# Keeps an exponential, and the product of two, inside float32.
_MAX_EXPONENT = 30


class FoldedCar:
    """The trained weights, rearranged once. Each head is an exponential: of −logit, or of a log value."""

    def __init__(self, schema: Schema, arrays: Arrays) -> None:
        self.schema = schema
        self._fold_first_layer(arrays["car.hidden.weight"])
        self.slot_bias = arrays["car.slots.weight"] + arrays["car.hidden.bias"]
        self.probabilities = 1 + len(schema.actions)
        self.valued_rows = [1 + schema.actions.index(action) for action in schema.mean_values]
        signs = np.where(np.arange(schema.outputs) < self.probabilities, -1, 1).astype(np.float32)
        self.slopes = (arrays["calibration.slopes"] * signs)[:, None]
        self.offsets = (arrays["calibration.offsets"] * signs).T.copy()
        last, passed_on = self.slopes * arrays["car.last.weight"], np.eye(schema.outputs, dtype=np.float32)
        self.output = [
            np.hstack([last, passed_on, self.slopes * bias[:, None]]) for bias in arrays["slot_bias"]
        ]

    def _fold_first_layer(self, weight: Floats) -> None:
        hidden, outputs = len(weight), self.schema.outputs
        *crosses, of_placed, of_remaining, of_viewer = np.split(weight[:, :-outputs], 3 * len(CROSSES) + 3, 1)
        size = of_placed.shape[1]
        # [vectors, embedding, contexts and a constant, hidden]
        self.products = np.zeros((2, size, 4, hidden), np.float32)
        of_contexts = np.stack([of_placed, of_remaining, *np.zeros((2, hidden, size), np.float32)])
        for number, (context, vector) in enumerate(CROSSES):
            of_sum, of_product, of_difference = crosses[3 * number : 3 * number + 3]
            of_contexts[context] += of_sum + of_difference
            self.products[vector, :, context] = of_product.T
            self.products[vector, :, _CONSTANT] += (of_sum - of_difference).T
        self.viewer_bias = of_viewer.T.copy()
        self.context_bias, self.of_pcr = of_contexts.mT.reshape(-1, hidden), weight[:, -outputs:].T.copy()


class CarScorer:
    """One request's SlotScorer. NumPy's overhead is half of a slot's cost, so arrays and views are made once,
    and it is given arrays rather than numbers, which take it three times as long."""

    def __init__(
        self,
        car: FoldedCar,
        columns: Floats,
        sums: Floats,
        request: EmbeddedRequest,
        weights: Mapping[str, float],
    ) -> None:
        """columns: [embedding + V_L + outputs + 1, candidates], from PCR. sums: those of its rows."""
        schema, (_, size, _, hidden), count = car.schema, car.products.shape, columns.shape[1]
        self._car, self._columns, self._embeddings = car, columns, request.candidates
        self._heads = _Heads(car, count, weights)
        # The hidden layer, then the calibrated outputs of PCR that CAR corrects, then ones.
        self._layer = np.empty((hidden + schema.outputs + 1, count), np.float32)
        self._hidden, pcr, self._layer[-1] = self._layer[:hidden], self._layer[hidden:-1], columns[-1]
        np.add(columns[2 * size : -1] * car.slopes, car.offsets.take(request.channel_rows, axis=1), pcr)
        self._zeros = np.zeros(self._hidden.shape, np.float32)
        matrix = np.empty((len(columns), hidden), np.float32)
        matrix[2 * size : -1] = car.of_pcr
        self._matrix, self._bias = matrix.T, matrix[-1]
        self._of_vectors = matrix[: 2 * size].reshape(2, size, 1, hidden)
        self._slot_biases = car.slot_bias + request.viewer.dot(car.viewer_bias)
        self._start_contexts(request.earlier, sums[:size])
        self._heads.values[:] = pcr
        self._heads.finish()
        self.pointwise = self._heads.utility()

    def _start_contexts(self, earlier: Floats, candidate_sum: Floats) -> None:
        self._placed, self._remaining = len(earlier), len(self._embeddings)
        self._contexts = contexts = np.zeros((4, len(candidate_sum)), np.float32)
        self._by_dimension, self._flat_contexts = contexts.T[:, None], contexts.ravel()
        contexts[_CONSTANT] = 1
        if self._car.schema.has_lists:
            contexts[_REMAINING] = candidate_sum / self._remaining
        if self._car.schema.slots > 1 and self._placed:
            contexts[_PLACED], contexts[_LAST] = np.add.reduce(earlier) / self._placed, earlier[-1]

    def score(self, slot: int) -> tuple[Floats, Floats]:
        self._run(slot)
        return self._heads.utility(), self._heads.seen

    def heads(self, slot: int) -> Floats:
        """[outputs, candidates]: P(seen), each action's probability if seen, each value over its mean."""
        self._run(slot)
        return np.array(self._heads.values)

    def place(self, candidate: int) -> None:
        if self._car.schema.slots == 1:
            return
        self._contexts[_LAST] = self._embeddings[candidate]
        self._contexts[:] = _placing(self._placed, self._remaining).dot(self._contexts)
        self._placed += 1
        self._remaining -= 1

    def _run(self, slot: int) -> None:
        car, hidden = self._car, self._hidden
        slot = min(slot, car.schema.slots - 1)
        np.matmul(self._by_dimension, car.products, self._of_vectors)
        np.add(self._flat_contexts.dot(car.context_bias), self._slot_biases[slot], self._bias)
        self._matrix.dot(self._columns, hidden)
        np.maximum(hidden, self._zeros, out=hidden)
        car.output[slot].dot(self._layer, self._heads.values)
        self._heads.finish()


class _Heads:
    """`values` is [outputs, candidates]: exponents until `finish`, and the heads until `utility`."""

    def __init__(self, car: FoldedCar, count: int, weights: Mapping[str, float]) -> None:
        schema, self._has_views = car.schema, car.schema.has_views
        block = np.empty((3, schema.outputs, count), np.float32)
        block[1], block[2] = _MAX_EXPONENT, 1
        self.values, self._ceiling, self._ones = block[0], block[1], block[2, : car.probabilities]
        self.seen, self._probabilities = self.values[0], self.values[: car.probabilities]
        worth = [weights.get(action, 0) * schema.mean_values.get(action, 1) for action in schema.actions]
        self._worth, self._actions = np.array(worth, np.float32), self._probabilities[1:]
        self._valued = [
            (self.values[row], self.values[value])
            for value, row in enumerate(car.valued_rows, car.probabilities)
            if worth[row - 1]
        ]

    def finish(self) -> None:
        np.exp(np.minimum(self.values, self._ceiling, out=self.values), self.values)
        self._probabilities += self._ones
        np.divide(self._ones, self._probabilities, self._probabilities)
        if not self._has_views:
            self.seen.fill(1)

    def utility(self) -> Floats:
        for probability, value in self._valued:
            probability *= value
        utility: Floats = self._worth.dot(self._actions)
        return utility


@lru_cache(maxsize=4096)
def _placing(placed: int, remaining: int) -> Floats:
    """[contexts, contexts]: moves the last item from the mean of those remaining to that of those placed."""
    step = np.eye(4, dtype=np.float32)
    step[_PLACED, _PLACED], step[_PLACED, _LAST] = placed / (placed + 1), 1 / (placed + 1)
    left = max(remaining - 1, 1)
    step[_REMAINING, _REMAINING], step[_REMAINING, _LAST] = remaining / left, -1 / left
    return step
