"""The embedding layer for serving: from cached item rows and a request's features to the model's inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.bundle.description import Arrays, ModelDescription, read_features
from mirec.bundle.tower import CompiledTower, NumpyTower
from mirec.features.encoder import channel_effects, channel_hashes, history_size
from mirec.features.field_keys import with_channel_key
from mirec.features.first_shown import FirstShown
from mirec.features.tokens import find, viewer_features
from mirec.kernels.fallback import ITEM_COLUMNS
from mirec.live import LiveInputs
from mirec.live.items import item_columns

# How many lists of channels are remembered. A feed has one; logs that are evaluated may have many.
_KEPT_CHANNEL_LISTS = 64


@dataclass(slots=True)
class ScoringRequest:
    """The model's inputs for one request.

    Candidates are in one flat sequence, channel after channel. All item rows come from `Bundle.item_rows`.
    """

    channels: Sequence[str]
    # The number of candidates in each channel. Zeros are allowed, but the total must be at least 1.
    sizes: Sequence[int]
    rows: Floats
    # The upstream's score, NaN where it gave none.
    scores: Floats
    # The items in the user's history, oldest first.
    history_rows: Floats
    user_id: str | None
    user_features: Mapping[str, object]
    context: Mapping[str, object]
    # Unix seconds.
    timestamp: float
    # The session's previous page.
    earlier_rows: Floats
    earlier_channels: Sequence[str]
    # None scores by the bundle alone.
    live: LiveInputs | None = None


class EmbeddedRequest(NamedTuple):
    """A request after the embedding layer. Channels without candidates are left out."""

    # The number of candidates in each channel.
    sizes: Sequence[int]
    # [candidates]: each candidate's row in the model's per-channel tables.
    channel_rows: Ints
    # [candidates, match width]: the effects on each action, the history overlap, and the pair and taste
    # features.
    match: Floats
    # [candidates, embedding], and their mean.
    candidates: Floats
    mean_candidate: Floats
    # [behaviours, embedding]. An empty history is passed as one row of zeros, which adds nothing to V_U
    # and avoids an empty axis in the graph.
    history: Floats
    # [1, embedding]: the user and the request's context.
    viewer: Floats
    # [items, embedding]: the session's previous page.
    earlier: Floats
    # The field keys, with the channel's, of the candidates and of the previous page's last items.
    # [items, keys]. None if the model has no use for them.
    keys: Floats | None
    earlier_keys: Floats | None


# The fields of `EmbeddedRequest` from `channel_rows` to `mean_candidate`, without pair and taste features.
_EmbeddedCandidates = tuple[Ints, Floats, Floats, Floats]


class Embedding:
    """Embeds items and requests in NumPy, with the same encoder as training."""

    def __init__(self, description: ModelDescription, arrays: Arrays) -> None:
        self._schema = schema = description.schema
        self._encoder, self._effects = encoder, effects = read_features(schema, arrays)
        self._item_tower: NumpyTower | CompiledTower
        self._viewer_tower: NumpyTower | CompiledTower
        self._item_tower = NumpyTower(arrays, "embedding.items", encoder.items, effects.item)
        self._viewer_tower = NumpyTower(arrays, "embedding.viewers", encoder.viewers, effects.viewer)
        self._channel_embeddings = arrays["embedding.channels.weight"]
        self._upstream_weights = arrays["embedding.upstream.weight"].T.copy()
        self._first_shown = FirstShown.from_arrays(arrays)
        self.field_keys = encoder.field_keys
        # An item's row holds its embedding, its columns for pair features and for live learning, its
        # field keys, its effects and its overlap keys.
        self._size = description.architecture.embedding
        self.live_start = self._size + encoder.pairs.column_width
        self._field_keys_start = self.live_start + ITEM_COLUMNS
        self._effects_start = self._field_keys_start + encoder.field_keys.width
        self._keys_start = self._effects_start + len(schema.actions)
        self.row_width = self._keys_start + encoder.overlap.key_width

    def item_rows(self, ids: Sequence[str], features: Sequence[Mapping[str, object]]) -> Floats:
        """Everything that depends only on the item, for callers to cache. [items, row_width] float32."""
        tokens = self._encoder.items.tokenize(ids, features)
        embeddings, effects = self._item_tower(tokens, np.empty((len(ids), 0), np.float32))
        id_tokens = tokens.hashes[:, 0]
        frequency = self._effects.item.frequency.take(find(self._effects.item.tokens, id_tokens))
        parts = [
            embeddings,
            self._encoder.pairs.columns(features, tokens),
            item_columns(id_tokens, frequency, self._first_shown.of(id_tokens)),
            self.field_keys(tokens),
            effects,
            self._encoder.overlap.keys(tokens),
        ]
        return np.concatenate(parts, axis=1)

    def __call__(self, request: ScoringRequest) -> EmbeddedRequest:
        features = viewer_features(request.user_features, request.context, request.timestamp)
        tokens = self._encoder.viewers.tokenize([request.user_id], [features], [request.timestamp])
        behaviours = len(request.history_rows)
        viewer, viewer_effect = self._viewer_tower(tokens, _history_size(behaviours))
        earlier = request.earlier_rows[:, : self._size]
        earlier_keys = keys = None
        if len(earlier):
            earlier_rows = self._encoder.channel_rows(request.earlier_channels)
            earlier = earlier + self._channel_embeddings.take(earlier_rows, 0)
            if neighbours := self._schema.neighbours:
                earlier_keys = self._keys(request.earlier_rows[-neighbours:], earlier_rows[-neighbours:])
        channel_rows, match, candidates, mean = self._embed_candidates(
            request, tokens.hashes.item(0), viewer_effect
        )
        more = [*self._pair_features(request)] if self._encoder.pairs.width else []
        if self._schema.has_field_keys:
            keys = self._keys(request.rows, channel_rows)
            if self._encoder.taste.width:
                more.append(self._encoder.taste(keys, np.array(request.sizes), features))
        if more:
            match = np.concatenate([match, *more], axis=1)
        return EmbeddedRequest(
            [size for size in request.sizes if size],
            channel_rows,
            match,
            candidates,
            mean,
            request.history_rows[:, : self._size].copy() if behaviours else np.zeros_like(viewer),
            viewer,
            earlier,
            keys,
            earlier_keys,
        )

    def _keys(self, rows: Floats, channel_rows: Ints) -> Floats:
        return with_channel_key(rows[:, self._field_keys_start : self._effects_start], channel_rows)

    def _pair_features(self, request: ScoringRequest) -> tuple[Floats, Floats]:
        pairs = self._encoder.pairs
        columns = np.s_[:, self._size : self.live_start]
        return (
            pairs.ages(request.rows[columns], request.timestamp, self._effects.channel),
            pairs.likeness(request.rows[columns], request.history_rows[columns]),
        )

    def _embed_candidates(
        self, request: ScoringRequest, user: int, viewer_effect: Floats
    ) -> _EmbeddedCandidates:
        """user: the token of the user's id. viewer_effect: [1, actions]."""
        encoder = self._encoder
        channel_rows = encoder.channel_rows(request.channels).repeat(request.sizes)
        candidates = encoder.upstream(request.channels, request.sizes, request.scores).dot(
            self._upstream_weights
        )
        candidates += self._channel_embeddings.take(channel_rows, axis=0)
        candidates += request.rows[:, : self._size]
        effects_by_channel = channel_effects(
            channel_hashes(request.channels), np.array([user], np.uint32), self._effects.channel
        )
        match = [
            request.rows[:, self._effects_start : self._keys_start] + viewer_effect,
            effects_by_channel.repeat(request.sizes, axis=0),
            encoder.overlap(request.rows[:, self._keys_start :], request.history_rows[:, self._keys_start :]),
        ]
        return channel_rows, np.concatenate(match, axis=1), candidates, candidates.mean(axis=0)


class _ChannelTables(NamedTuple):
    """What the kernels need to know of a request's channels. Arrays start with [channels]."""

    hashes: Ints
    rows: Ints
    # The quantiles of each channel's upstream scores, padded to one length, and how many each has.
    knots: Floats
    knot_counts: Ints


class CompiledEmbedding(Embedding):
    """Gives the same results as `Embedding`, with the compiled kernels."""

    def __init__(self, description: ModelDescription, arrays: Arrays, compiled: ModuleType) -> None:
        super().__init__(description, arrays)
        encoder = self._encoder
        effects = self._effects
        self._compiled = compiled
        self._item_tower = CompiledTower(arrays, "embedding.items", encoder.items, effects.item, compiled)
        self._viewer_tower = CompiledTower(
            arrays, "embedding.viewers", encoder.viewers, effects.viewer, compiled
        )
        self._embedding_weights = self._channel_embeddings, self._upstream_weights, self._schema.has_ranks
        self._match_tables = effects.channel.tokens, effects.channel.logits, encoder.overlap.field_of_key
        self._match_width = 3 * len(self._schema.actions) + encoder.overlap.width
        self._tables_of: dict[tuple[str, ...], _ChannelTables] = {}

    def _embed_candidates(
        self, request: ScoringRequest, user: int, viewer_effect: Floats
    ) -> _EmbeddedCandidates:
        hashes, *tables = self._channel_tables(tuple(request.channels))
        rows = request.rows
        sizes = np.array(request.sizes)
        channel_rows = np.empty(len(rows), np.int64)
        match = np.empty((len(rows), self._match_width), np.float32)
        candidates = np.empty((len(rows), self._size), np.float32)
        mean = np.empty(self._size, np.float32)
        self._compiled.embed_candidates(
            *self._embedding_weights, *tables, sizes, rows, request.scores, candidates, channel_rows, mean
        )
        self._compiled.match_features(
            *self._match_tables, hashes, sizes, rows, request.history_rows, user, viewer_effect, match
        )
        return channel_rows, match, candidates, mean

    def _channel_tables(self, channels: tuple[str, ...]) -> _ChannelTables:
        if tables := self._tables_of.get(channels):
            return tables
        if len(self._tables_of) == _KEPT_CHANNEL_LISTS:
            self._tables_of.clear()
        knots = [self._schema.score_knots.get(name, ()) for name in channels]
        counts = np.array([len(each) for each in knots])
        padded = np.array([(*each, *[0.0] * (counts.max() - len(each))) for each in knots])
        tables = _ChannelTables(
            channel_hashes(channels), self._encoder.channel_rows(channels), padded, counts
        )
        self._tables_of[channels] = tables
        return tables


@cache
def _history_size(length: int) -> Floats:
    return np.ascontiguousarray(history_size(np.array([length])))
