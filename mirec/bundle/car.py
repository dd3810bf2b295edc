"""CAR (Context-Aware Refinement), with its weights folded so that a slot costs one small product.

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

The paper's CAR ends there. Ours adds a linear model of what the candidate shares with each of its neighbours
above (`mirec.bundle.neighbours`). Modest logs can teach that, where they cannot teach the crosses.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.bundle.description import Arrays
from mirec.bundle.embedding import EmbeddedRequest
from mirec.bundle.neighbours import NEIGHBOUR_WEIGHTS, NeighbourModel, PageNeighbours
from mirec.bundle.utility import POINTWISE, Utility, slot_offsets
from mirec.features.field_keys import FieldKeys
from mirec.features.schema import Schema
from mirec.kernels import kernels
from mirec.kernels.fallback import CONSTANT, CONTEXTS, LAST, PLACED, REMAINING, VIEWER

# A candidate's two vectors.
_EMBEDDING, _V_L = range(2)
# The (context, vector) crosses in the order of H_all. Each gives a sum, a product and a difference. The item
# placed last is a context of its own, since it matters most and would be diluted in a mean.
CROSSES = (
    (PLACED, _EMBEDDING),
    (REMAINING, _EMBEDDING),
    (REMAINING, _V_L),
    (PLACED, _V_L),
    (LAST, _EMBEDDING),
)


class FoldedCar:
    """CAR's trained weights, rearranged as in the module's formula once when the bundle loads."""

    def __init__(self, schema: Schema, keys: FieldKeys, arrays: Arrays) -> None:
        self.schema = schema
        # Makes the `PageNeighbours` of a request's targets. None if the model has no such effects.
        self.neighbours = None
        if schema.neighbours and arrays[NEIGHBOUR_WEIGHTS].any():
            self.neighbours = partial(PageNeighbours, NeighbourModel(arrays[NEIGHBOUR_WEIGHTS], keys.starts))
        self.slopes = arrays["calibration.slopes"]
        self.offsets = slot_offsets(arrays)
        weight = arrays["car.hidden.weight"]
        hidden = len(weight)
        *crosses, w_placed, w_remaining, w_viewer = np.split(
            weight[:, : -schema.outputs], 3 * len(CROSSES) + 3, 1
        )
        size = w_placed.shape[1]
        # [vectors, embedding, contexts up to `CONSTANT`, hidden]. That context is all ones, and carries the
        # weights that no other multiplies.
        products = np.zeros((2, size, CONSTANT + 1, hidden), np.float32)
        context_weights = np.zeros((CONTEXTS, size, hidden), np.float32)
        context_weights[[PLACED, REMAINING, VIEWER]] = w_placed.T, w_remaining.T, w_viewer.T
        for index, (context, vector) in enumerate(CROSSES):
            w_sum, w_product, w_difference = crosses[3 * index : 3 * index + 3]
            context_weights[context] += (w_sum + w_difference).T
            products[vector, :, context] = w_product.T
            products[vector, :, CONSTANT] += (w_sum - w_difference).T
        # PCR's result for no targets.
        self.no_columns = np.empty((2 * size + schema.outputs + 1, 0), np.float32)
        self.outputs = partial(
            kernels.car_outputs,
            products,
            context_weights,
            weight[:, -schema.outputs :].T.copy(),
            arrays["car.slots.weight"] + arrays["car.hidden.bias"],
            arrays["car.last.weight"],
        )

    def first_contexts(self, request: EmbeddedRequest) -> Floats:
        """The contexts of a page's first slot, [contexts, embedding]."""
        contexts = np.zeros((CONTEXTS, len(request.mean_candidate)), np.float32)
        contexts[CONSTANT] = 1
        contexts[VIEWER] = request.viewer
        if self.schema.has_lists:
            contexts[REMAINING] = request.mean_candidate
        if self.schema.slots > 1 and len(request.earlier):
            contexts[PLACED] = np.add.reduce(request.earlier) / len(request.earlier)
            contexts[LAST] = request.earlier[-1]
        return contexts


class CarScorer:
    """The full model's `SlotScorer` for one request. It scores the targets, and gives other candidates zeros.

    h_can is the mean of all remaining candidates, so a target's scores do not depend on which others there
    are.
    """

    def __init__(
        self,
        car: FoldedCar,
        utility: Utility,
        request: EmbeddedRequest,
        targets: Ints,
        columns: Floats,
        live_offsets: Floats | None = None,
    ) -> None:
        """columns: PCR's result for the targets, [embedding + V_L + outputs + 1, targets].

        live_offsets: what to add to every slot's raw outputs, [outputs, candidates].
        """
        self._car = car
        self._utility = utility
        self._request = request
        self.targets = targets
        self._columns = columns
        self._pcr_outputs = columns[-1 - car.schema.outputs : -1]
        # Both are [outputs, targets], or have no rows if there are none.
        self._effects = self.live_offsets = columns[:0]
        if live_offsets is not None:
            self.live_offsets = live_offsets.take(targets, axis=1)
            self._pcr_outputs = self._pcr_outputs + self.live_offsets
        self._neighbours: PageNeighbours | None = None
        self._start_page()
        # The raw outputs at each slot that has been scored, [outputs, targets].
        self._outputs: dict[int, Floats] = {}
        self.pointwise: Floats = np.zeros(len(request.candidates))
        self._slot_utility = np.zeros(len(request.candidates))
        self._seen = np.zeros(len(request.candidates))
        utility(
            car.offsets,
            POINTWISE,
            self._pcr_outputs,
            targets,
            request.channel_rows,
            self.pointwise,
            self._seen,
        )

    def score(self, slot: int) -> tuple[Floats, Floats]:
        """Each candidate's utility if seen, and P(seen), at this slot. The next call overwrites both."""
        row, outputs = self._last_scored = self._utility.offset_row(slot), self._run(slot)
        self._utility(
            self._car.offsets,
            row,
            outputs,
            self.targets,
            self._request.channel_rows,
            self._slot_utility,
            self._seen,
        )
        return self._slot_utility, self._seen

    def look_ahead(self, price: Floats, scores: Floats) -> int | None:
        """The candidate that is best for the slot last scored and the next together, if that can be told.

        price, scores: [candidates]. The scores are that slot's, and -inf for a candidate that cannot take it.
        """
        if self._neighbours is None:
            return None
        row, outputs = self._last_scored
        return self._neighbours.look_ahead(self._utility, self._car.offsets[row], outputs, price, scores)

    def heads(self, slot: int) -> Floats:
        """P(seen), each P(action | seen) and each value / mean value at this slot. [outputs, targets]."""
        car = self._car
        channel_rows = self._request.channel_rows.take(self.targets)
        offsets = car.offsets[self._utility.offset_row(slot)].take(channel_rows, axis=0)
        heads: Floats = np.exp(car.slopes[:, None] * self._run(slot) + offsets.T, dtype=float)
        probabilities = heads[: 1 + len(car.schema.actions)]
        probabilities /= 1 + probabilities
        if not car.schema.has_views:
            heads[0] = 1
        return heads

    def place(self, candidate: int) -> None:
        """Move a candidate from the remaining ones to the page, and update the contexts."""
        if self._car.schema.slots == 1:
            return
        kernels.update_contexts(
            self._request.candidates, candidate, self._placed, self._remaining, self._contexts
        )
        if self._neighbours:
            self._neighbours.place(candidate)
        self._placed += 1
        self._remaining -= 1

    def outputs_at(self, slots: Sequence[int]) -> tuple[Floats, list[int]]:
        """The raw outputs that these slots last had, [slots, outputs, targets], and their offset rows."""
        return np.array([self._outputs[slot] for slot in slots]), list(map(self._utility.offset_row, slots))

    def outputs_along(self, page: list[int]) -> Floats:
        """PCR's raw outputs, and then CAR's at each slot of a page. [1 + slots, outputs, targets].

        They leave out the neighbours' effects, which the light scorer has too.
        """
        self._start_page()
        outputs = [self._pcr_outputs]
        for slot, candidate in enumerate(page[: self._car.schema.slots]):
            outputs.append(self._run(slot) - (self._effects if self._neighbours else 0))
            self.place(candidate)
        return np.array(outputs)

    def _start_page(self) -> None:
        self._contexts = self._car.first_contexts(self._request)
        self._placed = len(self._request.earlier)
        self._remaining = len(self._request.candidates)
        if self._car.neighbours:
            self._neighbours = self._car.neighbours(self._request, self.targets)
            self._effects = self._neighbours.next_slot

    def _run(self, slot: int) -> Floats:
        """The raw outputs at a slot, [outputs, targets]."""
        outputs = self._outputs[slot] = np.empty_like(self._pcr_outputs)
        row = self._utility.offset_row(slot) - 1
        self._car.outputs(self._columns, self._contexts, row, self._effects, self.live_offsets, outputs)
        return outputs
