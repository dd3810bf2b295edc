"""Compact implementations of the paper's seven baseline models.

Each has our embedding layer, effects, overlap features, slot bias, head and training recipe, and differs only
in the vectors that it gives the head. Those that do not model the history use its mean.
"""

import math

import torch
from torch import Tensor, nn

from mirec.bundle.description import Architecture
from mirec.features.encoder import Encoder
from models.network.batch import PageBatch
from models.network.embedding import EmbeddedBatch
from models.network.model import Network
from models.network.pcr import MASKED, Head, Interest, Lists, SelfAttention, softmax


class Baseline(Network):
    """Base of the baseline models. Subclasses override `build` and `vectors`."""

    # How many vectors `vectors` returns after the summary of the history.
    list_vectors = 0

    def __init__(self, encoder: Encoder, sizes: Architecture) -> None:
        super().__init__(encoder, sizes)
        self.other_inputs = self.list_vectors * sizes.embedding + self.embedding.match_width
        self.head = Head(sizes, self.other_inputs, self.schema.outputs)
        self.build(sizes.embedding)

    def build(self, size: int) -> None:
        """Create the model's own layers, for embeddings of this size."""

    def vectors(self, embedded: EmbeddedBatch, batch: PageBatch) -> list[Tensor]:
        """Return a summary of the history, then `list_vectors` more, each [pages, targets, embedding]."""
        return [mean_history(embedded, batch)]

    def forward(self, batch: PageBatch) -> Tensor:
        embedded = self.embedding(batch)
        correction = self.head(
            embedded.viewer, embedded.targets, *self.vectors(embedded, batch), embedded.match
        )
        outputs: Tensor = embedded.prior + correction + self.slot_bias[batch.slots]
        return outputs[None]


class Din(Baseline):
    """DIN: target attention over the history."""

    def build(self, size: int) -> None:
        self.interest = Interest(size, self.sizes.interest_hidden)

    def vectors(self, embedded: EmbeddedBatch, batch: PageBatch) -> list[Tensor]:
        return [self.interest(embedded.history, batch.history.mask, embedded.targets)]


class Dien(Baseline):
    """DIEN: a GRU over the history, then a second whose update gate is scaled by attention to the target.

    The auxiliary loss is left out: it needs the items that were not clicked, which a history lacks.
    """

    def build(self, size: int) -> None:
        self.extractor = nn.GRU(size, size, batch_first=True)
        self.attention = nn.Linear(size, size, bias=False)
        self.from_input = nn.Linear(size, 3 * size)
        self.from_state = nn.Linear(size, 3 * size, bias=False)

    def vectors(self, embedded: EmbeddedBatch, batch: PageBatch) -> list[Tensor]:
        interests = self.extractor(embedded.history)[0]
        mask = batch.history.mask
        attention = softmax(self.attention(embedded.targets) @ interests.mT + ~mask[:, None] * MASKED)
        state = torch.zeros_like(embedded.targets)
        finished = []
        steps = zip(
            self.from_input(interests).unbind(1), attention.unbind(2), mask.sum(0).tolist(), strict=True
        )
        # Pages are sorted by history length, so the pages still active at a step are always the last ones.
        for inputs, weight, active in steps:
            done, state = torch.split(state, [len(state) - active, active])
            finished.append(done)
            active_pages = slice(len(inputs) - active, None)
            (reset, update, new) = inputs[active_pages, None].chunk(3, -1)
            recurrent = self.from_state(state).chunk(3, -1)
            new = (new + (reset + recurrent[0]).sigmoid() * recurrent[2]).tanh()
            state = torch.lerp(state, new, (update + recurrent[1]).sigmoid() * weight[active_pages, :, None])
        return [torch.cat([*finished, state])]


class Dlcm(Baseline):
    """DLCM: a GRU over the initial ranking from worst to best, whose last state is the local context."""

    list_vectors = 2

    def build(self, size: int) -> None:
        self.gru = nn.GRU(size, size, batch_first=True)
        self.context = nn.Linear(size, size)

    def vectors(self, embedded: EmbeddedBatch, batch: PageBatch) -> list[Tensor]:
        order = initial_order(batch).flip(1)
        outputs = self.gru(gather_rows(embedded.lists * batch.lists.mask[..., None], order))[0]
        target_outputs = select_targets(gather_rows(outputs, order.argsort(1)), batch)
        return [
            mean_history(embedded, batch),
            target_outputs,
            target_outputs * self.context(outputs[:, -1:]).tanh(),
        ]


class Transformer(nn.Module):
    """One pre-norm Transformer encoder layer."""

    def __init__(self, size: int, heads: int) -> None:
        super().__init__()
        self.attention = SelfAttention(size, heads)
        self.norms = nn.ModuleList(nn.LayerNorm(size) for _ in range(2))
        self.feed_forward = nn.Sequential(nn.Linear(size, 2 * size), nn.ReLU(), nn.Linear(2 * size, size))

    def forward(self, inputs: Tensor, mask: Tensor) -> Tensor:
        inputs = inputs + self.attention(self.norms[0](inputs), mask)
        outputs: Tensor = inputs + self.feed_forward(self.norms[1](inputs))
        return outputs


class Prm(Baseline):
    """PRM: a Transformer over the initial ranking, with positions and a personalised vector."""

    list_vectors = 1

    def build(self, size: int) -> None:
        self.personal = nn.Linear(2 * size, size)
        self.transformer = Transformer(size, self.sizes.heads)
        self.positions = nn.Embedding(256, size)
        nn.init.zeros_(self.positions.weight)

    def inputs(self, embedded: EmbeddedBatch, batch: PageBatch) -> Tensor:
        """Return the Transformer's input, as [pages, listed, embedding]."""
        user = torch.cat([embedded.viewer, mean_history(embedded, batch)[:, 0]], 1)
        personal = embedded.lists * self.personal(user)[:, None]
        inputs: Tensor = embedded.lists + personal + self.positions(initial_order(batch).argsort(1))
        return inputs

    def vectors(self, embedded: EmbeddedBatch, batch: PageBatch) -> list[Tensor]:
        encoded = self.transformer(self.inputs(embedded, batch), ~batch.lists.mask[:, None] * MASKED)
        return [mean_history(embedded, batch), select_targets(encoded, batch)]


class Pear(Prm):
    """PEAR: self-attention over the history, then a Transformer over the list and the history together."""

    def build(self, size: int) -> None:
        super().build(size)
        self.behaviours = SelfAttention(size, self.sizes.heads)

    def vectors(self, embedded: EmbeddedBatch, batch: PageBatch) -> list[Tensor]:
        history = embedded.history + self.behaviours(embedded.history, ~batch.history.mask[:, None] * MASKED)
        merged = torch.cat([self.inputs(embedded, batch), history], 1)
        present = torch.cat([batch.lists.mask, batch.history.mask], 1)
        return [
            mean_history(embedded, batch),
            select_targets(self.transformer(merged, ~present[:, None] * MASKED), batch),
        ]


class StarHead(Head):
    """STAR's head. It scales its inputs by channel, and each layer's weights are shared × per-channel."""

    # [pages, targets] each target's channel. It must be set before each call.
    channels: Tensor

    def __init__(self, sizes: Architecture, other_inputs: int, outputs: int, channels: int) -> None:
        super().__init__(sizes, other_inputs, outputs)
        layers = self.first, self.second
        # Scales and factors are stored as their difference from 1, so that weight decay pulls them towards 1.
        self.scales = nn.Parameter(torch.zeros(channels, self.first.in_features))
        self.factors = nn.ParameterList(torch.zeros(channels, *layer.weight.shape) for layer in layers)
        self.biases = nn.ParameterList(torch.zeros(channels, layer.out_features) for layer in layers)

    def hidden(self, inputs: Tensor) -> Tensor:
        channels = self.channels.flatten()
        order = channels.argsort(stable=True)
        sizes = channels.bincount(minlength=len(self.scales)).tolist()
        scaled = inputs.flatten(0, 1) * (1 + nn.functional.embedding(channels, self.scales))
        parts = torch.split(scaled.index_select(0, order), sizes)
        for layer, factors, biases in zip((self.first, self.second), self.factors, self.biases, strict=True):
            per_channel = zip(parts, layer.weight * (1 + factors), layer.bias + biases, strict=True)
            parts = tuple(
                nn.functional.linear(part, weight, bias).relu() for part, weight, bias in per_channel
            )
        return torch.cat(parts).index_select(0, order.argsort()).view(*inputs.shape[:2], -1)


class Star(Baseline):
    """STAR: shared and per-channel weights in the head, with each channel as one of its domains."""

    head: StarHead

    def build(self, size: int) -> None:
        self.head = StarHead(
            self.sizes, self.other_inputs, self.schema.outputs, 1 + len(self.schema.channels)
        )

    def forward(self, batch: PageBatch) -> Tensor:
        self.head.channels = batch.candidate_channels[batch.targets.indices]
        return super().forward(batch)


class Dhanr(Baseline):
    """DHANR: self-attention within each channel, attention pooling, then self-attention among channels."""

    list_vectors = 2

    def build(self, size: int) -> None:
        self.items = Transformer(size, self.sizes.heads)
        self.channels = Transformer(size, self.sizes.heads)
        self.pooling = nn.Linear(size, size)

    def vectors(self, embedded: EmbeddedBatch, batch: PageBatch) -> list[Tensor]:
        lists = Lists.from_groups(batch.list_groups)
        items = self.items(embedded.lists, lists.same_channel_mask)
        relevance = self.pooling(embedded.viewer)[:, None] @ items.mT / math.sqrt(items.shape[-1])
        channels = self.channels(
            softmax(relevance + (lists.means == 0) * MASKED) @ items, lists.empty_channel_mask[:, None]
        )
        own_channel = gather_rows(channels, batch.list_groups.clamp(min=0))
        return [
            mean_history(embedded, batch),
            select_targets(items, batch),
            select_targets(own_channel, batch),
        ]


def mean_history(embedded: EmbeddedBatch, batch: PageBatch) -> Tensor:
    """Pool the history as sum / √length, as [pages, targets, embedding].

    As in Eq. 14, dividing by the root keeps information about the length.
    """
    sqrt_length = batch.history.mask.sum(1).clamp(min=1).sqrt()[:, None, None]
    return (embedded.history.sum(1, keepdim=True) / sqrt_length).expand_as(embedded.targets)


def initial_order(batch: PageBatch) -> Tensor:
    """Return list indices as [pages, listed], best first by item effects plus upstream score quantile."""
    score = batch.items.effects[:, :-1, 0].sum(1)[batch.candidate_items] + batch.upstream[:, 0]
    return score[batch.lists.indices].masked_fill(~batch.lists.mask, MASKED).argsort(dim=1, descending=True)


def select_targets(listed: Tensor, batch: PageBatch) -> Tensor:
    """Select the targets' rows: [pages, listed, width] to [pages, targets, width].

    Every target is listed, because no channel in these data sets has more candidates than `list_context`.
    """
    return gather_rows(listed, (batch.targets.indices - batch.lists.indices[:, :1]) * batch.targets.mask)


def gather_rows(rows: Tensor, indices: Tensor) -> Tensor:
    """Gather from rows [pages, n, width] by indices [pages, k], giving [pages, k, width]."""
    return rows.gather(1, indices[..., None].expand(-1, -1, rows.shape[-1]))


BASELINES = {"DIN": Din, "DIEN": Dien, "DLCM": Dlcm, "PRM": Prm, "PEAR": Pear, "STAR": Star, "DHANR": Dhanr}
