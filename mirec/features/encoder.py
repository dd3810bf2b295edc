"""Everything that the network is fed, from a schema, its vocabularies and the effects so far."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.features.effects import Effects, channel_tokens
from mirec.features.overlap import Overlap
from mirec.features.schema import Field, Schema
from mirec.features.tokens import Tokenizer, Tokens, find, token

UNKNOWN_CHANNEL = 0
UPSTREAM_WIDTH = 3


class Encoded(NamedTuple):
    """Items or viewers, ready for their tower."""

    # [entities, slots]: rows of the embedding table, and their weights.
    rows: Ints
    weights: Floats
    # [entities, fields + 1, actions]: each field's effect, then the id's company.
    effects: Floats
    # [entities, 1]: how often the id has been seen, from 0 to 1.
    familiarity: Floats


class EntityEncoder:
    """The embedding table starts with a row for each field's unknown values; the vocabulary's rows follow."""

    def __init__(self, fields: Sequence[Field], vocabulary: Ints) -> None:
        self.tokenize = Tokenizer(fields)
        self.vocabulary = vocabulary
        self.fields = len(fields) + 1
        self.table_rows = self.fields + len(vocabulary) - 1
        self._field_sums = np.equal.outer(range(self.fields), self.tokenize.field_of_slot).astype(np.float32)

    def encode(self, tokens: Tokens, effects: Effects) -> Encoded:
        known = find(self.vocabulary, tokens.hashes)
        measured = find(effects.tokens, tokens.hashes)
        by_field = self._field_sums @ (effects.logits[measured] * tokens.weights[..., None])
        return Encoded(
            np.where(known, known + (self.fields - 1), self.tokenize.field_of_slot),
            tokens.weights,
            np.concatenate([by_field, effects.company[measured[:, :1]]], axis=1),
            effects.familiarity[measured[:, :1]],
        )


class Encoder:
    def __init__(self, schema: Schema, item_vocabulary: Ints, viewer_vocabulary: Ints) -> None:
        self.schema = schema
        self.items = EntityEncoder(schema.item_fields, item_vocabulary)
        self.viewers = EntityEncoder(schema.viewer_fields, viewer_vocabulary)
        self.overlap = Overlap(self.items.tokenize)
        self._channel_rows = {name: row for row, name in enumerate(schema.channels, 1)}
        self._score_scales = {
            name: (np.array(knots), np.linspace(-1.5, 1.5, len(knots)))
            for name, knots in schema.score_knots.items()
        }

    def channel_rows(self, channels: Sequence[str]) -> Ints:
        return np.array([self._channel_rows.get(name, UNKNOWN_CHANNEL) for name in channels], np.intp)

    def upstream(self, channels: Sequence[str], sizes: Sequence[int], scores: Floats) -> Floats:
        """[candidates, 3]: the score's quantile in its channel, whether there is one, and the rank."""
        features = np.full((UPSTREAM_WIDTH, len(scores)), np.nan, np.float32)
        start = 0
        for name, size in zip(channels, sizes, strict=True):
            if name in self._score_scales:
                span = slice(start, start + size)
                features[0, span] = np.interp(scores[span], *self._score_scales[name])
            features[2, start : start + size] = np.arange(size)
            start += size
        features[1] = np.isfinite(features[0])
        features[0, features[1] == 0] = 0
        features[2] = self.schema.has_ranks / np.log2(features[2] + 2)
        return features.T


def channel_hashes(channels: Sequence[str]) -> Ints:
    return np.array([token(name) for name in channels], np.uint32)


def channel_effects(channels: Ints, users: Ints, effects: Effects) -> Floats:
    """[pairs, 2 × actions] from hashes [pairs]: the channel's effect, then the user's taste for it."""
    return effects.logits[find(effects.tokens, channel_tokens(channels, users))].reshape(len(channels), -1)


def history_size(lengths: Ints) -> Floats:
    """[viewers, 2]: whether there is a history, and how long it is."""
    return np.array([lengths > 0, np.log1p(lengths) / 2], np.float32).T
