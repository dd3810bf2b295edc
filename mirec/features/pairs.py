"""Features of a candidate that depend on the request: its age, and how like the history its vectors are.

An item's cached row cannot hold them, so it holds the columns that they are computed from.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from mirec.arrays import Floats
from mirec.features.effects import Effects
from mirec.features.schema import Field
from mirec.features.tokens import Tokenizer, Tokens, find, number_tokens
from mirec.features.values import as_time

# A time is stored as whole units of this many seconds and the rest, since one float32 would be minutes out.
_TIME_UNIT = 2**16
# Cosines vary by about a quarter. Scaled to vary by about 1, they need a weight that is learned sooner.
_LIKENESS_SCALE = 4
_TINY = 1e-12


class PairFeatures:
    """Computes the `ages`, and then the `likeness`. Together they are `width` features."""

    def __init__(self, fields: Sequence[Field], tokenizer: Tokenizer, actions: int) -> None:
        self.times = [field for field in fields if field.kind == "time"]
        # Each vector's token slots, and its columns.
        self._vectors: list[tuple[slice, slice]] = []
        end = 2 * len(self.times)
        for field, start in zip(tokenizer.fields, tokenizer.starts[1:], strict=True):
            if field.kind == "vector":
                self._vectors.append((slice(start, start + field.slots), slice(end, end + field.slots)))
                end += field.slots
        self._absent = tokenizer.absent.hashes[0]
        self.column_width = end
        self.width = (actions + len(self.times) if self.times else 0) + 2 * len(self._vectors)

    def columns(self, features: Sequence[Mapping[str, object]], tokens: Tokens) -> Floats:
        """Each item's times, NaN where absent, and its vectors at length 1 or 0. [items, column_width]."""
        columns = np.empty((len(features), self.column_width), np.float32)
        for index, field in enumerate(self.times):
            times = np.array([as_time(values.get(field.name)) for values in features], float)
            columns[:, 2 * index] = units = np.floor(times / _TIME_UNIT)
            columns[:, 2 * index + 1] = times - units * _TIME_UNIT
        for slots, span in self._vectors:
            is_present = tokens.hashes[:, slots.start, None] != self._absent[slots.start]
            columns[:, span] = _unit_length(tokens.weights[:, slots] * is_present)
        return columns

    def age_tokens(self, columns: Floats, timestamp: float | Floats) -> Tokens:
        """The tokens of the items' ages at `timestamp`, in Unix seconds. [items, 3 × times]."""
        parts = columns[:, : 2 * len(self.times)].astype(float)
        tokens = [
            number_tokens(field, timestamp - (parts[:, 2 * index] * _TIME_UNIT + parts[:, 2 * index + 1]))
            for index, field in enumerate(self.times)
        ]
        return Tokens(*(np.concatenate(arrays, axis=1) for arrays in zip(*tokens, strict=True)))

    def ages(self, columns: Floats, timestamp: float | Floats, effects: Effects) -> Floats:
        """The summed effects of the ages on each action, then each age's quantile, if there are any."""
        if not self.times:
            return np.empty((len(columns), 0), np.float32)
        hashes, weights = self.age_tokens(columns, timestamp)
        logits = effects.logits.take(find(effects.tokens, hashes), 0)
        return np.concatenate([(weights[:, None] @ logits)[:, 0], weights[:, 2::3]], axis=1)

    def likeness(self, candidates: Floats, history: Floats) -> Floats:
        """For each vector, its cosine with the history's mean direction, and its highest with any item there.

        Both are scaled, and 0 if the candidate or all of the history lacks it. [candidates, 2 × vectors].
        """
        likeness = np.zeros((len(candidates), 2 * len(self._vectors)), np.float32)
        for index, (_, span) in enumerate(self._vectors):
            known = history[history[:, span].any(axis=1), span]
            if len(known):
                likeness[:, 2 * index] = candidates[:, span] @ _unit_length(known.sum(axis=0))
                likeness[:, 2 * index + 1] = (known @ candidates[:, span].T).max(axis=0)
        return likeness * _LIKENESS_SCALE


def _unit_length(vectors: Floats) -> Floats:
    scaled: Floats = vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + _TINY)
    return scaled
