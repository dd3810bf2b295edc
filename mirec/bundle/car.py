"""CAR, folded so that a slot costs one small matrix product.

CAR's first layer is linear in the sums, differences and products of the contexts with a candidate's
embedding and its V_L. For given contexts it is therefore one matrix applied to the candidate's column
[embedding, V_L, PCR's outputs, 1], and a slot only has to rebuild that matrix.
"""

from collections.abc import Mapping

import numpy as np

from mirec.arrays import Floats
from mirec.bundle.description import Arrays
from mirec.bundle.pcr import Embedded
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
_LARGEST_EXPONENT = 30


class Car:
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
        *crosses, of_placed, of_remaining, self.viewer_bias = np.split(
            weight[:, :-outputs], 3 * len(CROSSES) + 3, 1
        )
        size = of_placed.shape[1]
        # [vectors, embedding, contexts and a constant, hidden]
        self.products = np.zeros((2, size, 4, hidden), np.float32)
        of_contexts = np.stack([of_placed, of_remaining, *np.zeros((2, hidden, size), np.float32)])
        for number, (context, vector) in enumerate(CROSSES):
            of_sum, of_product, of_difference = crosses[3 * number : 3 * number + 3]
            of_contexts[context] += of_sum + of_difference
            self.products[vector, :, context] = of_product.T
            self.products[vector, :, _CONSTANT] += (of_sum - of_difference).T
        self.context_bias, self.of_pcr = of_contexts.mT.reshape(-1, hidden), weight[:, -outputs:].T


class CarScorer:
    """One request's SlotScorer."""

    def __init__(self, car: Car, columns: Floats, request: Embedded, weights: Mapping[str, float]) -> None:
        """columns: [embedding + V_L + outputs + 1, candidates], from PCR."""
        schema, (_, size, _, hidden), count = car.schema, car.products.shape, columns.shape[1]
        self._car, self._columns, self._embeddings = car, columns, request.candidates
        worth = [weights.get(action, 0) * schema.mean_values.get(action, 1) for action in schema.actions]
        self._worth = np.array(worth, np.float32)
        self._valued = [
            (row, value) for value, row in enumerate(car.valued_rows, car.probabilities) if worth[row - 1]
        ]
        # The hidden layer, then the calibrated outputs of PCR that CAR corrects, then ones.
        self._layer = np.ones((hidden + schema.outputs + 1, count), np.float32)
        self._hidden, pcr = self._layer[:hidden], self._layer[hidden:-1]
        np.add(columns[2 * size : -1] * car.slopes, car.offsets.take(request.channel_rows, axis=1), out=pcr)
        # NumPy compares with an array three times as fast as with a number.
        self._zeros, self._ceiling = np.zeros_like(self._hidden), np.full_like(pcr, _LARGEST_EXPONENT)
        self._matrix = np.empty((len(columns), hidden), np.float32)
        self._matrix[2 * size : -1] = car.of_pcr
        self._of_vectors = self._matrix[: 2 * size].reshape(2, size, 1, hidden)
        self._biases = car.slot_bias + car.viewer_bias @ request.viewer[0]
        self._start_contexts(request.earlier, columns[:size].sum(axis=1))
        self.pointwise = self._utility(self._finish(pcr.copy()))

    def _start_contexts(self, earlier: Floats, candidate_sum: Floats) -> None:
        self._placed_sum, self._placed = earlier.sum(axis=0), len(earlier)
        self._remaining_sum, self._remaining = candidate_sum, len(self._embeddings)
        self._contexts = contexts = np.zeros((4, len(candidate_sum)), np.float32)
        contexts[_CONSTANT] = 1
        if self._car.schema.has_lists:
            contexts[_REMAINING] = self._remaining_sum / self._remaining
        if self._car.schema.slots > 1 and self._placed:
            contexts[_PLACED], contexts[_LAST] = self._placed_sum / self._placed, earlier[-1]

    def score(self, slot: int) -> tuple[Floats, Floats]:
        heads = self.heads(slot)
        return self._utility(heads), heads[0]

    def place(self, candidate: int) -> None:
        if self._car.schema.slots == 1:
            return
        embedding = self._contexts[_LAST]
        embedding[:] = self._embeddings[candidate]
        self._placed += 1
        self._remaining -= 1
        self._placed_sum += embedding
        self._remaining_sum -= embedding
        np.divide(self._placed_sum, self._placed, out=self._contexts[_PLACED])
        np.divide(self._remaining_sum, max(self._remaining, 1), out=self._contexts[_REMAINING])

    def heads(self, slot: int) -> Floats:
        """[outputs, candidates]: P(seen), each action's probability if seen, each value over its mean."""
        car, contexts = self._car, self._contexts
        slot = min(slot, car.schema.slots - 1)
        np.matmul(contexts.T[:, None], car.products, out=self._of_vectors)
        np.add(contexts.ravel().dot(car.context_bias), self._biases[slot], out=self._matrix[-1])
        np.dot(self._matrix.T, self._columns, out=self._hidden)
        np.maximum(self._hidden, self._zeros, out=self._hidden)
        return self._finish(car.output[slot].dot(self._layer))

    def _finish(self, exponents: Floats) -> Floats:
        heads: Floats = np.exp(np.minimum(exponents, self._ceiling, out=exponents), out=exponents)
        probabilities = heads[: self._car.probabilities]
        probabilities += 1
        np.reciprocal(probabilities, out=probabilities)
        if not self._car.schema.has_views:
            heads[0] = 1
        return heads

    def _utility(self, heads: Floats) -> Floats:
        for probability, value in self._valued:
            heads[probability] *= heads[value]
        utility: Floats = self._worth.dot(heads[1 : self._car.probabilities])
        return utility
