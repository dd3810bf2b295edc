"""Computes the embeddings of items and viewers (a user and the request's context) in NumPy."""

import numpy as np

from mirec.arrays import Floats
from mirec.bundle.description import Arrays
from mirec.features.encoder import Encoded

# Entities embedded at a time, which bounds the gathered [entities, slots, embedding] array.
_CHUNK_SIZE = 256


class NumpyTower:
    """The serving copy of `models.network.embedding.Tower`, on the weights stored under `name`."""

    def __init__(self, arrays: Arrays, name: str) -> None:
        self._table = arrays[f"{name}.table.weight"]
        trust = arrays[f"{name}.trust"]
        # [fields × actions, actions]: sums the fields' effects, each scaled by its learned weight in `trust`.
        self._effect_weights = np.vstack([np.diag(field_trust) for field_trust in trust])
        self._dense, self._widen, self._narrow = (
            (arrays[f"{name}.{layer}.weight"].T.copy(), arrays[f"{name}.{layer}.bias"][None])
            for layer in ("dense", "widen", "narrow")
        )

    def __call__(self, entities: Encoded, *extra: Floats) -> tuple[Floats, Floats]:
        """The embeddings, [entities, embedding], and the weighted sums of effects, [entities, actions].

        `extra` holds further dense inputs, each [entities, width].
        """
        count, fields, actions = entities.effects.shape
        flat_effects = entities.effects.reshape(count, fields * actions)
        summed = _linear(np.concatenate([flat_effects, entities.frequency, *extra], axis=1), self._dense)
        for start in range(0, count, _CHUNK_SIZE):
            span = slice(start, start + _CHUNK_SIZE)
            summed[span] += (entities.weights[span, None] @ self._table.take(entities.rows[span], 0))[:, 0]
        refined = _linear(np.maximum(_linear(summed, self._widen), 0), self._narrow)
        return summed + refined, flat_effects.dot(self._effect_weights)


def _linear(inputs: Floats, layer: tuple[Floats, Floats]) -> Floats:
    outputs: Floats = inputs.dot(layer[0]) + layer[1]
    return outputs
