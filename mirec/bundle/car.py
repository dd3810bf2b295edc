"""CAR (Context-Aware Refinement) in NumPy, with its weights folded so that a slot costs one small product.

At each slot, CAR corrects the outputs of PCR (Personalized Cross-Channel Ranking). In the paper's symbols:

    h_pre   the mean embedding of the items already placed, including the session's previous page
    h_can   the mean embedding of the remaining candidates
    V_L     PCR's summary of all channels' lists, one vector for each candidate
    H_all   the input of CAR's first layer (Eq. 20)

H_all holds crosses of a context c, such as h_pre, with a candidate's vector v, which is its embedding or its
V_L. The first layer maps each cross to

    W_sum (c + v) + W_product (c ⊙ v) + W_difference (c − v)
        = (W_sum − W_difference + W_product diag(c)) v + (W_sum + W_difference) c

For fixed contexts, the whole layer is therefore one matrix applied to the candidate's column
[embedding, V_L, PCR's outputs, 1], and each slot only has to rebuild that matrix.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from mirec.arrays import Floats
from mirec.bundle.description import Arrays
from mirec.bundle.pcr import EmbeddedRequest
from mirec.features.schema import Schema

# Rows of the context matrix: h_pre, h_can, and the item placed last, which matters most and would be diluted
# in a mean. The fourth row is all ones, and carries the weights that no context multiplies.
_PLACED, _REMAINING, _LAST, _CONSTANT = range(4)
# A candidate's two vectors.
_EMBEDDING, _V_L = range(2)
# The (context, vector) crosses in the order of H_all. Each gives a sum, a product and a difference.
CROSSES = (
    (_PLACED, _EMBEDDING),
    (_REMAINING, _EMBEDDING),
    (_REMAINING, _V_L),
    (_PLACED, _V_L),
    (_LAST, _EMBEDDING),
)
# Exponents are capped so that an exponential, and the product of two, fit in a float32.
_MAX_EXPONENT = 30


class FoldedCar:
    """CAR's trained weights and the calibration, rearranged once when the bundle loads.

    Each output is computed as an exponent, so that one call of exp serves them all: −logit for a probability,
    and the logarithm for a value.
    """

    def __init__(self, schema: Schema, arrays: Arrays) -> None:
        self.schema = schema
        self._fold_first_layer(arrays["car.hidden.weight"])
        self.slot_bias = arrays["car.slots.weight"] + arrays["car.hidden.bias"]
        self.probability_count = 1 + len(schema.actions)
        self.valued_rows = [1 + schema.actions.index(action) for action in schema.mean_values]
        signs = np.where(np.arange(schema.outputs) < self.probability_count, -1, 1).astype(np.float32)
        self.slopes = (arrays["calibration.slopes"] * signs)[:, None]
        self.offsets = (arrays["calibration.offsets"] * signs).T.copy()
        last = self.slopes * arrays["car.last.weight"]
        identity = np.eye(schema.outputs, dtype=np.float32)
        # One [outputs, hidden + outputs + 1] matrix for each slot, applied to
        # [hidden layer, PCR's calibrated outputs, 1].
        self.output_layers = [
            np.hstack([last, identity, self.slopes * bias[:, None]]) for bias in arrays["slot_bias"]
        ]

    def _fold_first_layer(self, weight: Floats) -> None:
        """Regroup the first layer's weight, [hidden, width of H_all], as in the module's formula."""
        hidden = len(weight)
        outputs = self.schema.outputs
        *crosses, w_placed, w_remaining, w_viewer = np.split(weight[:, :-outputs], 3 * len(CROSSES) + 3, 1)
        size = w_placed.shape[1]
        # [vectors, embedding, contexts and a constant, hidden]
        self.products = np.zeros((2, size, 4, hidden), np.float32)
        w_contexts = np.stack([w_placed, w_remaining, *np.zeros((2, hidden, size), np.float32)])
        for index, (context, vector) in enumerate(CROSSES):
            w_sum, w_product, w_difference = crosses[3 * index : 3 * index + 3]
            w_contexts[context] += w_sum + w_difference
            self.products[vector, :, context] = w_product.T
            self.products[vector, :, _CONSTANT] += (w_sum - w_difference).T
        self.viewer_bias = w_viewer.T.copy()
        self.context_bias = w_contexts.mT.reshape(-1, hidden)
        self.pcr_weights = weight[:, -outputs:].T.copy()


class CarScorer:
    """The `SlotScorer` for one request.

    NumPy's overhead per call is half of a slot's cost. Arrays and views are therefore created once, and
    constants are passed as arrays, because NumPy takes three times as long with Python scalars.
    """

    def __init__(
        self,
        car: FoldedCar,
        columns: Floats,
        sums: Floats,
        request: EmbeddedRequest,
        weights: Mapping[str, float],
    ) -> None:
        """columns: PCR's result, [embedding + V_L + outputs + 1, candidates]. sums: the sum of each row."""
        schema = car.schema
        _, size, _, hidden = car.products.shape
        count = columns.shape[1]
        self._car = car
        self._columns = columns
        self._embeddings = request.candidates
        self._heads = _Heads(car, count, weights)
        # The output layer's input: the hidden layer, PCR's calibrated outputs, and a row of ones.
        self._output_layer_input = np.empty((hidden + schema.outputs + 1, count), np.float32)
        self._hidden = self._output_layer_input[:hidden]
        pcr = self._output_layer_input[hidden:-1]
        self._output_layer_input[-1] = columns[-1]
        np.add(columns[2 * size : -1] * car.slopes, car.offsets.take(request.channel_rows, axis=1), pcr)
        self._zeros = np.zeros(self._hidden.shape, np.float32)
        # The first layer's matrix. `_run` rewrites its vector weights and its bias through these views.
        matrix = np.empty((len(columns), hidden), np.float32)
        matrix[2 * size : -1] = car.pcr_weights
        self._matrix = matrix.T
        self._bias = matrix[-1]
        self._vector_weights = matrix[: 2 * size].reshape(2, size, 1, hidden)
        self._slot_biases = car.slot_bias + request.viewer.dot(car.viewer_bias)
        self._init_contexts(request.earlier, sums[:size])
        self._heads.values[:] = pcr
        self._heads.finish()
        self.pointwise = self._heads.utility()

    def _init_contexts(self, earlier: Floats, candidate_sum: Floats) -> None:
        """Set the contexts for the first slot. earlier: the previous page, [items, embedding]."""
        self._placed_count = len(earlier)
        self._remaining_count = len(self._embeddings)
        self._contexts = contexts = np.zeros((4, len(candidate_sum)), np.float32)
        self._contexts_by_dimension = contexts.T[:, None]
        self._flat_contexts = contexts.ravel()
        contexts[_CONSTANT] = 1
        if self._car.schema.has_lists:
            contexts[_REMAINING] = candidate_sum / self._remaining_count
        if self._car.schema.slots > 1 and self._placed_count:
            contexts[_PLACED] = np.add.reduce(earlier) / self._placed_count
            contexts[_LAST] = earlier[-1]

    def score(self, slot: int) -> tuple[Floats, Floats]:
        """Each candidate's utility if seen, and P(seen), at this slot. The next call overwrites P(seen)."""
        self._run(slot)
        return self._heads.utility(), self._heads.seen

    def heads(self, slot: int) -> Floats:
        """P(seen), each P(action | seen) and each value / mean value at this slot. [outputs, candidates]."""
        self._run(slot)
        return np.array(self._heads.values)

    def place(self, candidate: int) -> None:
        """Move a candidate from the remaining ones to the page, and update the contexts."""
        if self._car.schema.slots == 1:
            return
        self._contexts[_LAST] = self._embeddings[candidate]
        self._contexts[:] = _context_update(self._placed_count, self._remaining_count).dot(self._contexts)
        self._placed_count += 1
        self._remaining_count -= 1

    def _run(self, slot: int) -> None:
        """Rebuild the first layer's matrix from the current contexts, and compute every candidate's heads."""
        car = self._car
        hidden = self._hidden
        slot = min(slot, car.schema.slots - 1)
        np.matmul(self._contexts_by_dimension, car.products, self._vector_weights)
        np.add(self._flat_contexts.dot(car.context_bias), self._slot_biases[slot], self._bias)
        self._matrix.dot(self._columns, hidden)
        np.maximum(hidden, self._zeros, out=hidden)
        car.output_layers[slot].dot(self._output_layer_input, self._heads.values)
        self._heads.finish()


class _Heads:
    """A reusable buffer that turns the network's outputs into predictions (the heads) and utilities.

    `values` is [outputs, candidates]. The caller fills it with exponents, `finish` turns those into
    predictions in place, and `utility` then overwrites some of the predictions.
    """

    def __init__(self, car: FoldedCar, count: int, weights: Mapping[str, float]) -> None:
        schema = car.schema
        self._has_views = car.schema.has_views
        block = np.empty((3, schema.outputs, count), np.float32)
        block[1] = _MAX_EXPONENT
        block[2] = 1
        self.values = block[0]
        self._max_exponents = block[1]
        self._ones = block[2, : car.probability_count]
        self.seen = self.values[0]
        self._probabilities = self.values[: car.probability_count]
        # The value heads are relative to the mean value, so the mean is folded into the weight.
        action_weights = [
            weights.get(action, 0) * schema.mean_values.get(action, 1) for action in schema.actions
        ]
        self._action_weights = np.array(action_weights, np.float32)
        self._actions = self._probabilities[1:]
        # A (probability, value) pair of rows for each action that has both a value and a weight.
        self._valued = [
            (self.values[row], self.values[value])
            for value, row in enumerate(car.valued_rows, car.probability_count)
            if action_weights[row - 1]
        ]

    def finish(self) -> None:
        """Turn each exponent x into 1 / (1 + exp(x)) for a probability, or exp(x) for a value."""
        np.exp(np.minimum(self.values, self._max_exponents, out=self.values), self.values)
        self._probabilities += self._ones
        np.divide(self._ones, self._probabilities, self._probabilities)
        if not self._has_views:
            self.seen.fill(1)

    def utility(self) -> Floats:
        """Σ weight × P(action | seen) × expected value, over the actions. [candidates]."""
        for probability, value in self._valued:
            probability *= value
        utility: Floats = self._action_weights.dot(self._actions)
        return utility


@lru_cache(maxsize=4096)
def _context_update(placed: int, remaining: int) -> Floats:
    """The [contexts, contexts] matrix that updates both means once the item in row `_LAST` is placed.

    The formulas are:

        h_pre ← (placed × h_pre + item) / (placed + 1)
        h_can ← (remaining × h_can − item) / max(remaining − 1, 1)
    """
    update = np.eye(4, dtype=np.float32)
    update[_PLACED, _PLACED] = placed / (placed + 1)
    update[_PLACED, _LAST] = 1 / (placed + 1)
    still_remaining = max(remaining - 1, 1)
    update[_REMAINING, _REMAINING] = remaining / still_remaining
    update[_REMAINING, _LAST] = -1 / still_remaining
    return update
