"""The embedding layer: E_u, E_b, E_l and E_i of the paper, and what is known of each target beforehand."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from mirec.features.encoder import UNKNOWN_CHANNEL, UPSTREAM_WIDTH, Encoder, EntityEncoder
from models.network.batch import Batch, Entities

# Fields and channels are now and then replaced by their unknown row, which is how that row is trained.
_FIELD_DROPOUT, _CHANNEL_DROPOUT = 0.1, 0.03
_INITIAL_SPREAD = 0.08


class EmbeddedBatch(NamedTuple):
    """Padding is zero in `history` and `earlier`, and arbitrary elsewhere."""

    # [pages, embedding]
    viewer: Tensor
    candidate_sum: Tensor
    # [pages, behaviours or earlier or listed or targets, embedding]
    history: Tensor
    earlier: Tensor
    lists: Tensor
    targets: Tensor
    # [pages, targets, match_width]: the effects on each action, and the overlap with the history.
    match: Tensor
    # [pages, targets, outputs]: a linear model of `match`, which the networks above only have to correct.
    prior: Tensor


class Tower(nn.Module):
    field_of_slot: Tensor
    absent_weights: Tensor

    def __init__(self, encoder: EntityEncoder, actions: int, dense: int, size: int) -> None:
        super().__init__()
        self.table = nn.EmbeddingBag(encoder.table_rows, size, mode="sum")
        nn.init.normal_(self.table.weight, std=_INITIAL_SPREAD)
        self.dense = nn.Linear((encoder.fields + 1) * actions + dense, size)
        self.widen, self.narrow = nn.Linear(size, 2 * size), nn.Linear(2 * size, size)
        # Random constants would drown the table's rows, whose matches then take long to find.
        with torch.no_grad():
            self.narrow.weight.mul_(0.3)
            self.narrow.bias.zero_()
            self.dense.bias.zero_()
        # How much of each field's effect to believe. The partner_effect's worth is learned from nothing.
        self.trust = nn.Parameter(torch.cat([torch.ones(encoder.fields, actions), torch.zeros(1, actions)]))
        self.register_buffer("field_of_slot", torch.tensor(encoder.tokenize.field_of_slot), persistent=False)
        self.register_buffer(
            "absent_weights", torch.tensor(encoder.tokenize.absent.weights), persistent=False
        )

    def forward(self, entities: Entities) -> tuple[Tensor, Tensor]:
        """Embeddings [entities, embedding], and the effects' sum [entities, actions]."""
        rows, weights, effects, dense = entities
        if self.training:
            hidden = (torch.rand_like(effects[..., 0]) < _FIELD_DROPOUT)[:, self.field_of_slot]
            rows = torch.where(hidden, self.field_of_slot, rows)
            weights = torch.where(hidden, self.absent_weights, weights)
        summed = self.table(rows, per_sample_weights=weights) + self.dense(
            torch.cat([effects.flatten(1), dense], 1)
        )
        return summed + self.narrow(self.widen(summed).relu()), (effects * self.trust).sum(1)


class EmbeddingLayer(nn.Module):
    def __init__(self, encoder: Encoder, size: int) -> None:
        super().__init__()
        schema, actions = encoder.schema, len(encoder.schema.actions)
        self.items = Tower(encoder.items, actions, 1, size)
        with torch.no_grad():
            # An item's effects say more about it than any one token, from the start.
            self.items.dense.weight.mul_(2)
        self.viewers = Tower(encoder.viewers, actions, 3, size)
        self.channels = nn.Embedding(1 + len(schema.channels), size)
        nn.init.normal_(self.channels.weight, std=_INITIAL_SPREAD)
        self.upstream = nn.Linear(UPSTREAM_WIDTH, size, bias=False)
        self.match_width = 3 * actions + encoder.overlap.width
        self.prior = nn.Linear(self.match_width, schema.outputs)
        # Training starts from the regression that the effects come from: their plain sum.
        with torch.no_grad():
            self.prior.weight.zero_()[1 : 1 + actions, : 3 * actions] = torch.eye(actions).repeat(1, 3)
            self.prior.bias.zero_()

    def forward(self, batch: Batch) -> EmbeddedBatch:
        items, item_effects = self.items(batch.items)
        viewer, viewer_effects = self.viewers(batch.viewers)
        channels = batch.candidate_channels
        if self.training:
            hidden = torch.rand_like(channels, dtype=torch.float) < _CHANNEL_DROPOUT
            channels = channels.masked_fill(hidden, UNKNOWN_CHANNEL)
        candidates = (
            _take(items, batch.candidate_items) + self.channels(channels) + self.upstream(batch.upstream)
        )
        effects = _take(item_effects, batch.candidate_items[batch.targets.at]) + viewer_effects[:, None]
        match = torch.cat([effects, batch.channel_effects, batch.overlap], -1)
        earlier = _take(items, batch.earlier.at) + self.channels(batch.earlier_channels)
        return EmbeddedBatch(
            viewer=viewer,
            candidate_sum=torch.zeros_like(viewer).index_add(0, batch.candidate_pages, candidates),
            history=_take(items, batch.history.at) * batch.history.mask[..., None],
            earlier=earlier * batch.earlier.mask[..., None],
            lists=_take(candidates, batch.lists.at),
            targets=_take(candidates, batch.targets.at),
            match=match,
            prior=self.prior(match),
        )


def _take(rows: Tensor, at: Tensor) -> Tensor:
    """rows[at], with a backward pass that is several times quicker than indexing's."""
    return functional.embedding(at, rows)
