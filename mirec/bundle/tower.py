"""An item's or a viewer's embedding, in NumPy."""

import numpy as np

from mirec.arrays import Floats
from mirec.bundle.description import Arrays
from mirec.features.encoder import Encoded

# Entities embedded at a time, which bounds the gathered [entities, slots, embedding] array.
_CHUNK = 256


class NumpyTower:
    def __init__(self, arrays: Arrays, name: str) -> None:
        self._table, trust = arrays[f"{name}.table.weight"], arrays[f"{name}.trust"]
        # [fields × actions, actions]
        self._trusted_sum = np.vstack([np.diag(of_field) for of_field in trust])
        self._dense, self._widen, self._narrow = (
            (arrays[f"{name}.{layer}.weight"].T.copy(), arrays[f"{name}.{layer}.bias"][None])
            for layer in ("dense", "widen", "narrow")
        )

    def __call__(self, entities: Encoded, *extra: Floats) -> tuple[Floats, Floats]:
        """Embeddings [entities, embedding], and the effects' sum for each action [entities, actions]."""
        count, fields, actions = entities.effects.shape
        flat_effects = entities.effects.reshape(count, fields * actions)
        summed = _linear(np.concatenate([flat_effects, entities.frequency, *extra], axis=1), self._dense)
        for start in range(0, count, _CHUNK):
            span = slice(start, start + _CHUNK)
            summed[span] += (entities.weights[span, None] @ self._table.take(entities.rows[span], 0))[:, 0]
        refined = _linear(np.maximum(_linear(summed, self._widen), 0), self._narrow)
        return summed + refined, flat_effects.dot(self._trusted_sum)


def _linear(inputs: Floats, layer: tuple[Floats, Floats]) -> Floats:
    outputs: Floats = inputs.dot(layer[0]) + layer[1]
    return outputs
