"""Turns a network's raw outputs into calibrated utilities."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.bundle.description import Arrays, BundleError
from mirec.features.schema import Schema
from mirec.kernels import kernels

# In a table of offsets, the slot that stands for no slot at all: that of the pointwise utility.
POINTWISE = 0


def slot_offsets(arrays: Arrays) -> Floats:
    """What calibration adds to slope × output, as [1 + slots, channel rows, outputs].

    The first is for `POINTWISE`. The others include each slot's bias.
    """
    biases = np.vstack([np.zeros_like(arrays["slot_bias"][:1]), arrays["slot_bias"]])
    offsets: Floats = (arrays["calibration.slopes"] * biases)[:, None] + arrays["calibration.offsets"]
    return offsets


class Utility:
    """Σ weight × P(action | seen) × expected value, for one model and one set of actions' weights."""

    def __init__(self, model_id: str, schema: Schema, slopes: Floats, weights: Mapping[str, float]) -> None:
        self._model_id = model_id
        self.slots = schema.slots
        # [actions]
        self.signs = np.sign([weights.get(action, 0) for action in schema.actions]).astype(np.float32)
        weighted = [action for action in schema.actions if weights.get(action)]
        value_outputs = {
            action: output for output, action in enumerate(schema.mean_values, 1 + len(schema.actions))
        }
        terms = [(1 + schema.actions.index(action), value_outputs.get(action, 0)) for action in weighted]
        # The first arguments of the kernels that compute utilities.
        self.formula = (
            slopes,
            np.array(terms, np.int64).reshape(-1, 2),
            # The value outputs are relative to the mean value, so the mean is folded into the weight.
            np.array([weights[action] * schema.mean_values.get(action, 1) for action in weighted], float),
            schema.has_views,
        )
        self._kernel = partial(kernels.utilities, *self.formula)

    def __call__(
        self,
        offsets: Floats,
        slot: int,
        outputs: Floats,
        targets: Ints,
        channel_rows: Ints,
        utility: Floats,
        seen: Floats,
    ) -> None:
        """Write the targets' utility and P(seen), as `mirec.kernels.fallback.utilities` describes."""
        if not self._kernel(offsets, slot, outputs, targets, channel_rows, utility, seen):
            raise BundleError(f"model {self._model_id} gave scores that are not finite")

    def offset_row(self, slot: int) -> int:
        """A slot's index in a table of offsets. Slots that the model does not know are scored as its last."""
        return slot + 1 if slot < self.slots else self.slots
