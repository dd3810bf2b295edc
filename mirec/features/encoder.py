"""Everything that the network is fed, from a schema, its vocabularies and the effects so far."""

from collections.abc import Sequence
from functools import cache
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
    # [entities, fields + 1, actions]: each field's effect, then the id's partner_effect.
    effects: Floats
    # [entities, 1]: how often the id has been seen, from 0 to 1.
    frequency: Floats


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
        by_field = self._field_sums @ (effects.logits.take(measured, 0) * tokens.weights[..., None])
        of_id = measured[:, :1]
        return Encoded(
            np.where(known, known + (self.fields - 1), self.tokenize.field_of_slot),
            tokens.weights,
            np.concatenate([by_field, effects.partner_effect.take(of_id, 0)], axis=1),
            effects.frequency.take(of_id),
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
        by_rank = _scored_list(max(sizes, default=0).bit_length(), self.schema.has_ranks)
        features, start = np.empty((len(scores), UPSTREAM_WIDTH), np.float32), 0
        for name, size in zip(channels, sizes, strict=True):
            span, scale = slice(start, start + size), self._score_scales.get(name)
            features[span] = by_rank[:size]
            features[span, 0] = np.interp(scores[span], *scale) if scale else np.nan
            start += size
        if len(unscored := np.isnan(features[:, 0]).nonzero()[0]):
            features[unscored, :2] = 0
        return features


@cache
def _scored_list(bits: int, has_ranks: bool) -> Floats:
    """The upstream features, but for the quantiles, of 2 ** bits candidates that all have scores."""
    features = np.ones((2**bits, UPSTREAM_WIDTH), np.float32)
    features[:, 2] = has_ranks / np.log2(np.arange(2**bits, dtype=np.float32) + 2)
    return features


def channel_hashes(channels: Sequence[str]) -> Ints:
    return np.array([token(name) for name in channels], np.uint32)


def channel_effects(channels: Ints, users: Ints, effects: Effects) -> Floats:
    """[pairs, 2 × actions] from hashes [pairs]: the channel's effect, then the user's taste for it."""
    found = find(effects.tokens, channel_tokens(channels, users))
    return effects.logits.take(found, 0).reshape(len(channels), -1)


def history_size(lengths: Ints) -> Floats:
    """[viewers, 2]: whether there is a history, and how long it is."""
    return np.array([lengths > 0, np.log1p(lengths) / 2], np.float32).T
