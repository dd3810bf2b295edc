"""LightGBM baselines on our features: effects, numbers, small categories, overlap, ages, taste and slot."""

from collections.abc import Sequence
from typing import NamedTuple

import lightgbm
import numpy as np
import torch
from torch import Tensor

from benchmarks.quality.datasets import Split
from benchmarks.quality.results import QualityMetrics, measure
from mirec.arrays import Floats, Ints
from mirec.features.encoder import Encoder, EntityEncoder
from models.dataset.prepare import ShardFile
from models.network.batch import Entities, make_batch
from models.training.batches import in_order

_MAX_TREES = 1000
_EARLY_STOPPING_ROUNDS = 40
_SETTINGS = {
    "learning_rate": 0.04,
    "min_data_in_leaf": 100,
    "feature_fraction": 0.6,
    "bagging_fraction": 0.8,
    "bagging_freq": 1,
    "max_bin": 63,
    "ndcg_eval_at": 10,
    "num_threads": 1,
    "force_col_wise": True,
    "verbose": -1,
}


class _FeatureTable(NamedTuple):
    """LightGBM's input, with a row for each item seen."""

    # The slot is column 0.
    features: Floats
    clicks: Floats
    seen_per_page: Ints


def run_trees(objective: str, split: Split, seed: int) -> QualityMetrics:
    """Train LightGBM with the given objective, and measure it on the test split."""
    encoder = split.dataset.profile.encoder
    training, validation, test = (
        _feature_table(files, encoder)
        for files in (split.dataset.training, split.dataset.validation, split.test)
    )
    training_set, validation_set = (
        lightgbm.Dataset(rows.features, rows.clicks, group=rows.seen_per_page[rows.seen_per_page > 0])
        for rows in (training, validation)
    )
    settings = {**_SETTINGS, "objective": objective, "seed": seed}
    stop = lightgbm.early_stopping(_EARLY_STOPPING_ROUNDS, verbose=False)
    trees = lightgbm.train(settings, training_set, _MAX_TREES, [validation_set], callbacks=[stop])
    as_shown = np.asarray(trees.predict(test.features, num_threads=1))
    # For ordering, score every item as if it were in the first slot.
    test.features[:, 0] = 0
    without_slot = np.asarray(trees.predict(test.features, num_threads=1))
    figures = measure(test.clicks, as_shown, without_slot, test.seen_per_page)
    # LambdaMART's scores are not probabilities, so log loss does not apply.
    if objective != "binary":
        figures.log_loss = None
    return figures


def _feature_table(files: Sequence[ShardFile], encoder: Encoder) -> _FeatureTable:
    click = encoder.schema.actions.index("click")
    parts = []
    for shard, pages in in_order(files, 1 << 14):
        batch = make_batch(shard, pages, 1)
        seen = batch.labels.known[..., 1 + click]
        page = seen.nonzero()[:, 0]
        candidate = batch.targets.indices[seen]
        items = _entity_columns(batch.items, encoder.items, click)[batch.candidate_items[candidate]]
        viewers = _entity_columns(batch.viewers, encoder.viewers, click)[page]
        channel_effects = batch.channel_effects[seen][:, click :: len(encoder.schema.actions)]
        total_effect = items[:, 0] + viewers[:, 0] + channel_effects.sum(1)
        pairs = batch.pairs[seen]
        if encoder.pairs.times:
            total_effect += pairs[:, click]
        scalars = torch.stack([batch.slots[seen], batch.candidate_channels[candidate], total_effect], 1)
        features = (
            scalars,
            items,
            viewers,
            channel_effects,
            batch.overlap[seen],
            pairs,
            batch.taste[seen],
            batch.upstream[candidate],
        )
        tensors = torch.cat(features, 1), batch.labels.values[..., 1 + click][seen], seen.sum(1)
        parts.append([tensor.numpy() for tensor in tensors])
    return _FeatureTable(*map(np.concatenate, zip(*parts, strict=True)))


def _entity_columns(entities: Entities, encoder: EntityEncoder, click: int) -> Tensor:
    """Return the feature columns of items or viewers, with the sum of the effects first.

    A numeric field is given as its quantile, and a category as its row in the vocabulary.
    """
    effects = entities.effects[..., click]
    values = [
        entities.weights[:, start + 2] if field.kind == "number" else entities.rows[:, start]
        for field, start in zip(encoder.tokenize.fields, encoder.tokenize.starts[1:], strict=True)
    ]
    return torch.column_stack([effects[:, :-1].sum(1), effects, entities.dense, *values])
