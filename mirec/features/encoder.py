"""Builds the network's inputs from a schema, its vocabularies and the current effects."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.features.effects import Effects, channel_tokens
from mirec.features.field_keys import FieldKeys
from mirec.features.overlap import Overlap
from mirec.features.pairs import PairFeatures
from mirec.features.schema import Field, Schema
from mirec.features.taste import TasteFeatures
from mirec.features.tokens import Tokenizer, Tokens, find, token

# The row of the per-channel tables that is used for any channel outside the schema.
UNKNOWN_CHANNEL = 0
# The number of features that `Encoder.upstream` gives each candidate.
UPSTREAM_WIDTH = 3


class Encoded(NamedTuple):
    """Items or viewers as the inputs of a tower, the network that turns each into an embedding."""

    # [entities, slots]: rows of the embedding table, and their weights.
    rows: Ints
    weights: Floats
    # [entities, fields + 1, actions]: each field's effect, then the partner effect of the id.
    effects: Floats
    # [entities, 1]: how often the id has been seen, from 0 to 1.
    frequency: Floats


class EntityEncoder:
    """Looks up the embedding rows and the effects of one kind of entity: items or viewers.

    The embedding table starts with one row per field for unknown values. The vocabulary's rows follow.
    """

    def __init__(self, fields: Sequence[Field], vocabulary: Ints) -> None:
        self.tokenize = Tokenizer(fields)
        self.vocabulary = vocabulary
        # The id counts as a field.
        self.fields = len(fields) + 1
        self.table_rows = self.fields + len(vocabulary) - 1
        # [fields, slots]: multiplying by this sums the token slots of each field.
        self._field_sums = np.equal.outer(range(self.fields), self.tokenize.field_of_slot).astype(np.float32)

    def encode(self, tokens: Tokens, effects: Effects) -> Encoded:
        vocabulary_rows = find(self.vocabulary, tokens.hashes)
        effect_rows = find(effects.tokens, tokens.hashes)
        by_field = self._field_sums @ (effects.logits.take(effect_rows, 0) * tokens.weights[..., None])
        id_rows = effect_rows[:, :1]
        return Encoded(
            np.where(vocabulary_rows, vocabulary_rows + (self.fields - 1), self.tokenize.field_of_slot),
            tokens.weights,
            np.concatenate([by_field, effects.partner_effect.take(id_rows, 0)], axis=1),
            effects.frequency.take(id_rows),
        )


class Encoder:
    """All of a model's feature encoding: items, viewers, channels, upstream scores and comparisons."""

    def __init__(self, schema: Schema, item_vocabulary: Ints, viewer_vocabulary: Ints) -> None:
        self.schema = schema
        self.items = EntityEncoder(schema.static_item_fields, item_vocabulary)
        self.viewers = EntityEncoder(schema.viewer_fields, viewer_vocabulary)
        self.overlap = Overlap(self.items.tokenize)
        self.field_keys = FieldKeys(self.items.tokenize, is_used=schema.has_field_keys)
        self.taste = TasteFeatures(schema, self.field_keys)
        self.pairs = PairFeatures(schema.item_fields, self.items.tokenize, len(schema.actions))
        self._channel_rows = {name: row for row, name in enumerate(schema.channels, 1)}
        # By channel: interpolation points that map a score to its quantile, rescaled to [−1.5, 1.5].
        self._score_scales = {
            name: (np.array(knots), np.linspace(-1.5, 1.5, len(knots)))
            for name, knots in schema.score_knots.items()
        }

    def channel_rows(self, channels: Sequence[str]) -> Ints:
        """Each channel's row in the model's per-channel tables, or UNKNOWN_CHANNEL."""
        return np.array([self._channel_rows.get(name, UNKNOWN_CHANNEL) for name in channels], np.intp)

    def upstream(self, channels: Sequence[str], sizes: Sequence[int], scores: Floats) -> Floats:
        """Features from the upstream's ranking of each channel's candidates.

        They are the score's quantile within its channel, 1 if there is a usable score, and 1 / log2(rank +
        2). scores: [candidates], channel after channel, NaN where missing. Result: [candidates, 3].
        """
        by_rank = _upstream_template(max(sizes, default=0).bit_length(), self.schema.has_ranks)
        features = np.empty((len(scores), UPSTREAM_WIDTH), np.float32)
        start = 0
        for name, size in zip(channels, sizes, strict=True):
            span = slice(start, start + size)
            scale = self._score_scales.get(name)
            features[span] = by_rank[:size]
            features[span, 0] = np.interp(scores[span], *scale) if scale else np.nan
            start += size
        if len(unscored := np.isnan(features[:, 0]).nonzero()[0]):
            features[unscored, :2] = 0
        return features


@cache
def _upstream_template(bits: int, has_ranks: bool) -> Floats:
    """The upstream features of a list of 2 ** bits scored candidates, with the quantiles still to fill in.

    Lengths are powers of two so that few lists are cached.
    """
    features = np.ones((2**bits, UPSTREAM_WIDTH), np.float32)
    features[:, 2] = has_ranks / np.log2(np.arange(2**bits, dtype=np.float32) + 2)
    return features


def channel_hashes(channels: Sequence[str]) -> Ints:
    return np.array([token(name) for name in channels], np.uint32)


def channel_effects(channels: Ints, users: Ints, effects: Effects) -> Floats:
    """For each (channel, user) pair, the channel's effects and then those of the user's affinity for it.

    channels, users: hashes, [pairs]. Result: [pairs, 2 × actions].
    """
    rows = find(effects.tokens, channel_tokens(channels, users))
    return effects.logits.take(rows, 0).reshape(len(channels), -1)


def history_size(lengths: Ints) -> Floats:
    """Two features of each viewer's history: 1 if it is not empty, and log(1 + length) / 2. [viewers, 2]."""
    return np.array([lengths > 0, np.log1p(lengths) / 2], np.float32).T
