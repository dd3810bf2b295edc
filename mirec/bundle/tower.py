"""Computes the embeddings of items and viewers (a user and the request's context) from their tokens.

Both classes are serving copies of `models.network.embedding.Tower`, on the weights stored under `name`.
"""

from types import ModuleType

import numpy as np

from mirec.arrays import Floats
from mirec.bundle.description import Arrays
from mirec.features.effects import Effects
from mirec.features.encoder import EntityEncoder
from mirec.features.tokens import Tokens

# Entities embedded at a time, which bounds the gathered [entities, slots, embedding] array.
_CHUNK_SIZE = 256
_LAYERS = ("dense", "widen", "narrow")


class NumpyTower:
    """Uses the same encoder as training does."""

    def __init__(self, arrays: Arrays, name: str, encoder: EntityEncoder, effects: Effects) -> None:
        self._encoder = encoder
        self._effects = effects
        self._table = arrays[f"{name}.table.weight"]
        trust = arrays[f"{name}.trust"]
        # [fields × actions, actions]: sums the fields' effects, each scaled by its learned weight in `trust`.
        self._effect_weights = np.vstack([np.diag(field_trust) for field_trust in trust])
        self._dense, self._widen, self._narrow = (_layer(arrays, f"{name}.{layer}") for layer in _LAYERS)

    def __call__(self, tokens: Tokens, extra: Floats) -> tuple[Floats, Floats]:
        """The embeddings, [entities, embedding], and the weighted sums of effects, [entities, actions].

        `extra` holds further dense inputs, [entities, width].
        """
        entities = self._encoder.encode(tokens, self._effects)
        count, fields, actions = entities.effects.shape
        flat_effects = entities.effects.reshape(count, fields * actions)
        summed = _linear(np.concatenate([flat_effects, entities.frequency, extra], axis=1), self._dense)
        for start in range(0, count, _CHUNK_SIZE):
            span = slice(start, start + _CHUNK_SIZE)
            summed[span] += (entities.weights[span, None] @ self._table.take(entities.rows[span], 0))[:, 0]
        refined = _linear(np.maximum(_linear(summed, self._widen), 0), self._narrow)
        return summed + refined, flat_effects.dot(self._effect_weights)


class CompiledTower:
    """Gives the same results as `NumpyTower`, in one call."""

    def __init__(
        self, arrays: Arrays, name: str, encoder: EntityEncoder, effects: Effects, compiled: ModuleType
    ) -> None:
        self._kernel = compiled.tower
        self._size = arrays[f"{name}.table.weight"].shape[1]
        self._actions = effects.logits.shape[1]
        self._weights = (
            encoder.vocabulary,
            encoder.tokenize.field_of_slot,
            *effects,
            arrays[f"{name}.table.weight"],
            arrays[f"{name}.trust"],
            *(_layer(arrays, f"{name}.{layer}") for layer in _LAYERS),
        )

    def __call__(self, tokens: Tokens, extra: Floats) -> tuple[Floats, Floats]:
        embeddings = np.empty((len(extra), self._size), np.float32)
        effects = np.empty((len(extra), self._actions), np.float32)
        self._kernel(*self._weights, *tokens, extra, embeddings, effects)
        return embeddings, effects


def _layer(arrays: Arrays, name: str) -> Floats:
    """A linear layer as [inputs + 1, outputs]. The last row is its bias."""
    return np.ascontiguousarray(np.vstack([arrays[f"{name}.weight"].T, arrays[f"{name}.bias"]]))


def _linear(inputs: Floats, layer: Floats) -> Floats:
    outputs: Floats = inputs.dot(layer[:-1]) + layer[-1]
    return outputs
