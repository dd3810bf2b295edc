"""The embedding layer, and a linear model that gives each target's baseline prediction.

The paper calls the embeddings E_u (the viewer, which is the user and the request's context), E_b (the user's
history), E_l (the channels' lists) and E_i (the target).
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from mirec.features.encoder import UNKNOWN_CHANNEL, UPSTREAM_WIDTH, Encoder, EntityEncoder
from models.network.batch import Entities, PageBatch

# The probabilities that training replaces a field or a channel with its row for unknown values. This is how
# those rows are trained.
_FIELD_DROPOUT = 0.1
_CHANNEL_DROPOUT = 0.03
# The standard deviation of the initial embeddings.
_INITIAL_STD = 0.08


class EmbeddedBatch(NamedTuple):
    """A batch after the embedding layer. Padding is zero in `history` and `earlier`, arbitrary elsewhere."""

    # [pages, embedding]
    viewer: Tensor
    candidate_sum: Tensor
    # [pages, behaviours or earlier or listed or targets, embedding]
    history: Tensor
    earlier: Tensor
    lists: Tensor
    targets: Tensor
    # [pages, targets, match_width]: the effects on each action, the overlap, pair and taste features.
    match: Tensor
    # [pages, targets, outputs]: a linear model of `match`. Later layers only have to correct it.
    prior: Tensor


class Tower(nn.Module):
    """Embeds one kind of entity, items or viewers. `mirec.bundle.tower` is the serving implementation.

    x = Σ token's weight × table[token] + dense([effects, dense inputs])
    embedding = x + narrow(relu(widen(x)))
    """

    field_of_slot: Tensor
    absent_weights: Tensor

    def __init__(self, encoder: EntityEncoder, actions: int, dense: int, size: int) -> None:
        super().__init__()
        self.table = nn.EmbeddingBag(encoder.table_rows, size, mode="sum")
        nn.init.normal_(self.table.weight, std=_INITIAL_STD)
        self.dense = nn.Linear((encoder.fields + 1) * actions + dense, size)
        self.widen = nn.Linear(size, 2 * size)
        self.narrow = nn.Linear(2 * size, size)
        # Start with a small residual branch and no biases. Random offsets would swamp the table's rows, and
        # training would then be slow to find which embeddings match.
        with torch.no_grad():
            self.narrow.weight.mul_(0.3)
            self.narrow.bias.zero_()
            self.dense.bias.zero_()
        # [fields + 1, actions]: a learned weight for each field's effect, starting at 1. The last row weighs
        # the partner effect, and starts at 0.
        self.trust = nn.Parameter(torch.cat([torch.ones(encoder.fields, actions), torch.zeros(1, actions)]))
        self.register_buffer("field_of_slot", torch.tensor(encoder.tokenize.field_of_slot), persistent=False)
        self.register_buffer(
            "absent_weights", torch.tensor(encoder.tokenize.absent.weights), persistent=False
        )

    def forward(self, entities: Entities) -> tuple[Tensor, Tensor]:
        """The embeddings, [entities, embedding], and the weighted sums of effects, [entities, actions]."""
        rows, weights, effects, dense = entities
        if self.training:
            dropped = (torch.rand_like(effects[..., 0]) < _FIELD_DROPOUT)[:, self.field_of_slot]
            rows = torch.where(dropped, self.field_of_slot, rows)
            weights = torch.where(dropped, self.absent_weights, weights)
        summed = self.table(rows, per_sample_weights=weights) + self.dense(
            torch.cat([effects.flatten(1), dense], 1)
        )
        return summed + self.narrow(self.widen(summed).relu()), (effects * self.trust).sum(1)


class EmbeddingLayer(nn.Module):
    """Embeds a batch. A candidate is the sum of its item, channel and upstream-feature embeddings."""

    def __init__(self, encoder: Encoder, size: int) -> None:
        super().__init__()
        schema = encoder.schema
        actions = len(encoder.schema.actions)
        # An item's only dense input is its frequency. A viewer also has the two of `history_size`.
        self.items = Tower(encoder.items, actions, 1, size)
        with torch.no_grad():
            # An item's effects say more about it than any one token does, so they start with more weight.
            self.items.dense.weight.mul_(2)
        self.viewers = Tower(encoder.viewers, actions, 3, size)
        self.channels = nn.Embedding(1 + len(schema.channels), size)
        nn.init.normal_(self.channels.weight, std=_INITIAL_STD)
        self.upstream = nn.Linear(UPSTREAM_WIDTH, size, bias=False)
        # Three effects per action: item plus viewer, channel, and the user's affinity for the channel.
        pairs_start = 3 * actions + encoder.overlap.width
        self.match_width = pairs_start + encoder.pairs.width + encoder.taste.width
        self.prior = nn.Linear(self.match_width, schema.outputs)
        # Start as the plain sum of the effects, which is the regression that they were estimated in.
        with torch.no_grad():
            self.prior.weight.zero_()[1 : 1 + actions, : 3 * actions] = torch.eye(actions).repeat(1, 3)
            if encoder.pairs.times:
                self.prior.weight[1 : 1 + actions, pairs_start : pairs_start + actions] = torch.eye(actions)
            self.prior.bias.zero_()

    def forward(self, batch: PageBatch) -> EmbeddedBatch:
        items, item_effects = self.items(batch.items)
        viewer, viewer_effects = self.viewers(batch.viewers)
        channels = batch.candidate_channels
        if self.training:
            dropped = torch.rand_like(channels, dtype=torch.float) < _CHANNEL_DROPOUT
            channels = channels.masked_fill(dropped, UNKNOWN_CHANNEL)
        candidates = (
            _take(items, batch.candidate_items) + self.channels(channels) + self.upstream(batch.upstream)
        )
        effects = _take(item_effects, batch.candidate_items[batch.targets.indices]) + viewer_effects[:, None]
        match = torch.cat([effects, batch.channel_effects, batch.overlap, batch.pairs, batch.taste], -1)
        earlier = _take(items, batch.earlier.indices) + self.channels(batch.earlier_channels)
        return EmbeddedBatch(
            viewer=viewer,
            candidate_sum=torch.zeros_like(viewer).index_add(0, batch.candidate_pages, candidates),
            history=_take(items, batch.history.indices) * batch.history.mask[..., None],
            earlier=earlier * batch.earlier.mask[..., None],
            lists=_take(candidates, batch.lists.indices),
            targets=_take(candidates, batch.targets.indices),
            match=match,
            prior=self.prior(match),
        )


def _take(rows: Tensor, indices: Tensor) -> Tensor:
    """`rows[indices]`, with a backward pass that is several times faster than that of indexing."""
    return functional.embedding(indices, rows)
