"""A loaded model: features in, a scorer for the page loop out."""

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
    """Candidates are flat, channel after channel. Every `rows` comes from `Bundle.item_rows`."""

    channels: Sequence[str]
    # Candidates in each channel: zeros are fine, as long as there is one candidate in all.
    sizes: Sequence[int]
    rows: Floats
    # The upstream's score, NaN where it gave none.
    scores: Floats
    # Oldest first.
    history_rows: Floats
    user_id: str | None
    user_features: Mapping[str, object]
    context: Mapping[str, object]
    timestamp: float
    # The session's previous page.
    earlier_rows: Floats
    earlier_channels: Sequence[str]


class Bundle:
    def __init__(self, model_id: str, files: Mapping[str, bytes]) -> None:
        self.id = model_id
        self.description = msgspec.json.decode(files[DESCRIPTION_FILE], type=ModelDescription)
        schema, architecture = self.description.schema, self.description.architecture
        self.arrays = arrays = dict(np.load(io.BytesIO(files[ARRAYS_FILE]), allow_pickle=False))
        self._encoder, self._effects = read_features(schema, arrays)
        self._items, self._viewers = (
            NumpyTower(arrays, "embedding.items"),
            NumpyTower(arrays, "embedding.viewers"),
        )
        self._channels, self._upstream = (
            arrays["embedding.channels.weight"],
            arrays["embedding.upstream.weight"].T.copy(),
        )
        self._pcr, self._car = (
            PcrSession(files[GRAPH_FILE], architecture.list_context),
            FoldedCar(schema, arrays),
        )
        self.actions = schema.actions
        # A row is the item's embedding, its effect on each action, and its keys for overlap.
        keys_start = architecture.embedding + len(self.actions)
        self._embedding = np.s_[:, : architecture.embedding]
        self._effect = np.s_[:, architecture.embedding : keys_start]
        self._keys = np.s_[:, keys_start:]
        self.row_width = keys_start + self._encoder.overlap.key_width

    def item_rows(self, ids: Sequence[str], features: Sequence[Mapping[str, object]]) -> Floats:
        """[items, row_width] float32: all that depends on the item alone, for the caller to cache."""
        tokens = self._encoder.items.tokenize(ids, features)
        embeddings, effects = self._items(self._encoder.items.encode(tokens, self._effects.item))
        return np.concatenate([embeddings, effects, self._encoder.overlap.keys(tokens)], axis=1)

    def scorer(self, request: ScoringRequest, weights: Mapping[str, float]) -> CarScorer:
        """Run PCR. `weights` gives each action's worth; one that the model never saw adds nothing."""
        return self.scorer_of(self.embed(request), weights)

    def scorer_of(self, embedded: EmbeddedRequest, weights: Mapping[str, float]) -> CarScorer:
        columns = self._pcr(embedded)
        # The last row is all ones.
        sums = columns.dot(columns[-1])
        if not math.isfinite(sum(sums.tolist())):
            raise BundleError(f"model {self.id} gave scores that are not finite")
        return CarScorer(self._car, columns, sums, embedded, weights)

    def embed(self, request: ScoringRequest) -> EmbeddedRequest:
        channels = [name for name, size in zip(request.channels, request.sizes, strict=True) if size]
        sizes = [size for size in request.sizes if size]
        channel_rows = self._encoder.channel_rows(channels).repeat(sizes)
        candidates = self._encoder.upstream(channels, sizes, request.scores).dot(self._upstream)
        candidates += self._channels.take(channel_rows, axis=0)
        candidates += request.rows[self._embedding]
        viewer, viewer_effect, tastes = self._viewer(request, channels)
        match = [
            request.rows[self._effect] + viewer_effect,
            tastes.repeat(sizes, axis=0),
            self._encoder.overlap(request.rows[self._keys], request.history_rows[self._keys]),
        ]
        history, earlier = request.history_rows[self._embedding], request.earlier_rows[self._embedding]
        history = history.copy() if len(history) else np.zeros_like(viewer)
        if len(earlier):
            earlier = earlier + self._channels.take(self._encoder.channel_rows(request.earlier_channels), 0)
        return EmbeddedRequest(
            sizes, channel_rows, np.concatenate(match, axis=1), candidates, history, viewer, earlier
        )

    def _viewer(self, request: ScoringRequest, channels: Sequence[str]) -> tuple[Floats, Floats, Floats]:
        """The viewer's embedding and effect, and the effects of each channel for this user."""
        features = viewer_features(request.user_features, request.context, request.timestamp)
        tokens = self._encoder.viewers.tokenize([request.user_id], [features])
        encoded = self._encoder.viewers.encode(tokens, self._effects.viewer)
        embedding, effect = self._viewers(encoded, _history_size(len(request.history_rows)))
        tastes = channel_effects(channel_hashes(channels), tokens.hashes[:, 0], self._effects.channel)
        return embedding, effect, tastes


@cache
def _history_size(length: int) -> Floats:
    return history_size(np.array([length]))


def load_bundle(path: Path) -> Bundle:
    """Check the version and checksums, and score a trial request, which also warms the model."""
    model_id, files = read_files(path)
    try:
        bundle = Bundle(model_id, files)
        _score_trial(bundle)
    # ONNX Runtime's errors have no narrower base class.
    except Exception as error:
        raise BundleError(f"bundle {path} cannot be used: {type(error).__name__}: {error}") from error
    return bundle


def _score_trial(bundle: Bundle) -> None:
    channels, sizes = (*bundle.description.schema.channels[:3], ""), [75] * 4
    rows = bundle.item_rows([str(n) for n in range(75)], [{}] * 75).repeat(len(channels), axis=0)
    scores = np.linspace(1, 0, len(rows))
    request = ScoringRequest(
        channels, sizes[: len(channels)], rows, scores, rows[:50], None, {}, {}, 0, rows[:0], []
    )
    if not np.isfinite(bundle.scorer(request, {}).heads(0)).all():
        raise BundleError("its scores are not finite")
