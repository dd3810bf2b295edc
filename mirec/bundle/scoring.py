"""Loads a bundle, and turns a request's features into a scorer for the page loop."""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import msgspec
import numpy as np

from mirec.arrays import Floats
from mirec.bundle.car import CarScorer, FoldedCar
from mirec.bundle.description import (
    ARRAYS_FILE,
    DESCRIPTION_FILE,
    GRAPH_FILE,
    BundleError,
    ModelDescription,
    read_features,
)
from mirec.bundle.folder import read_files
from mirec.bundle.pcr import EmbeddedRequest, PcrSession
from mirec.bundle.tower import NumpyTower
from mirec.features.encoder import channel_effects, channel_hashes, history_size
from mirec.features.tokens import viewer_features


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


class Bundle:
    """A loaded model, ready to score requests. Create one with `load_bundle`."""

    def __init__(self, model_id: str, files: Mapping[str, bytes]) -> None:
        self.id = model_id
        self.description = msgspec.json.decode(files[DESCRIPTION_FILE], type=ModelDescription)
        schema = self.description.schema
        architecture = self.description.architecture
        self.arrays = arrays = dict(np.load(io.BytesIO(files[ARRAYS_FILE]), allow_pickle=False))
        self._encoder, self._effects = read_features(schema, arrays)
        self._item_tower = NumpyTower(arrays, "embedding.items")
        self._viewer_tower = NumpyTower(arrays, "embedding.viewers")
        self._channel_embeddings = arrays["embedding.channels.weight"]
        self._upstream_weights = arrays["embedding.upstream.weight"].T.copy()
        self._pcr = PcrSession(files[GRAPH_FILE], architecture.list_context)
        self._car = FoldedCar(schema, arrays)
        self.actions = schema.actions
        # An item's row holds its embedding, its effect on each action, and its overlap keys.
        keys_start = architecture.embedding + len(self.actions)
        self._embedding_columns = np.s_[:, : architecture.embedding]
        self._effect_columns = np.s_[:, architecture.embedding : keys_start]
        self._key_columns = np.s_[:, keys_start:]
        self.row_width = keys_start + self._encoder.overlap.key_width

    def item_rows(self, ids: Sequence[str], features: Sequence[Mapping[str, object]]) -> Floats:
        """Everything that depends only on the item, for callers to cache. [items, row_width] float32."""
        tokens = self._encoder.items.tokenize(ids, features)
        embeddings, effects = self._item_tower(self._encoder.items.encode(tokens, self._effects.item))
        return np.concatenate([embeddings, effects, self._encoder.overlap.keys(tokens)], axis=1)

    def scorer(self, request: ScoringRequest, weights: Mapping[str, float]) -> CarScorer:
        """Run PCR on a request, and return the scorer that runs CAR at each slot.

        `weights` gives each action's weight in the utility. Actions that the model does not predict are
        ignored.
        """
        return self.scorer_from_embedded(self.embed(request), weights)

    def scorer_from_embedded(self, embedded: EmbeddedRequest, weights: Mapping[str, float]) -> CarScorer:
        """The same as `scorer`, for a request that has already been through `embed`."""
        columns = self._pcr(embedded)
        # The last row is all ones, so this product sums each row.
        sums = columns.dot(columns[-1])
        if not math.isfinite(sum(sums.tolist())):
            raise BundleError(f"model {self.id} gave scores that are not finite")
        return CarScorer(self._car, columns, sums, embedded, weights)

    def embed(self, request: ScoringRequest) -> EmbeddedRequest:
        """Run the embedding layer on a request."""
        channels = [name for name, size in zip(request.channels, request.sizes, strict=True) if size]
        sizes = [size for size in request.sizes if size]
        channel_rows = self._encoder.channel_rows(channels).repeat(sizes)
        candidates = self._encoder.upstream(channels, sizes, request.scores).dot(self._upstream_weights)
        candidates += self._channel_embeddings.take(channel_rows, axis=0)
        candidates += request.rows[self._embedding_columns]
        viewer, viewer_effect, effects_by_channel = self._embed_viewer(request, channels)
        match = [
            request.rows[self._effect_columns] + viewer_effect,
            effects_by_channel.repeat(sizes, axis=0),
            self._encoder.overlap(request.rows[self._key_columns], request.history_rows[self._key_columns]),
        ]
        history = request.history_rows[self._embedding_columns]
        earlier = request.earlier_rows[self._embedding_columns]
        history = history.copy() if len(history) else np.zeros_like(viewer)
        if len(earlier):
            earlier = earlier + self._channel_embeddings.take(
                self._encoder.channel_rows(request.earlier_channels), 0
            )
        return EmbeddedRequest(
            sizes, channel_rows, np.concatenate(match, axis=1), candidates, history, viewer, earlier
        )

    def _embed_viewer(
        self, request: ScoringRequest, channels: Sequence[str]
    ) -> tuple[Floats, Floats, Floats]:
        """The embedding and effects of the viewer (the user and the context), and each channel's effects."""
        features = viewer_features(request.user_features, request.context, request.timestamp)
        tokens = self._encoder.viewers.tokenize([request.user_id], [features])
        encoded = self._encoder.viewers.encode(tokens, self._effects.viewer)
        embedding, effect = self._viewer_tower(encoded, _history_size(len(request.history_rows)))
        effects_by_channel = channel_effects(
            channel_hashes(channels), tokens.hashes[:, 0], self._effects.channel
        )
        return embedding, effect, effects_by_channel


@cache
def _history_size(length: int) -> Floats:
    return history_size(np.array([length]))


def load_bundle(path: Path) -> Bundle:
    """Load a bundle, checking its version and checksums. A trial request tests the model and warms it up."""
    model_id, files = read_files(path)
    try:
        bundle = Bundle(model_id, files)
        _score_trial(bundle)
    # ONNX Runtime's errors have no narrower base class.
    except Exception as error:
        raise BundleError(f"bundle {path} cannot be used: {type(error).__name__}: {error}") from error
    return bundle


def _score_trial(bundle: Bundle) -> None:
    """Score a made-up request of typical size, with up to three known channels and an unknown one."""
    channels = (*bundle.description.schema.channels[:3], "")
    sizes = [75] * 4
    rows = bundle.item_rows([str(n) for n in range(75)], [{}] * 75).repeat(len(channels), axis=0)
    scores = np.linspace(1, 0, len(rows))
    request = ScoringRequest(
        channels, sizes[: len(channels)], rows, scores, rows[:50], None, {}, {}, 0, rows[:0], []
    )
    if not np.isfinite(bundle.scorer(request, {}).heads(0)).all():
        raise BundleError("its scores are not finite")
