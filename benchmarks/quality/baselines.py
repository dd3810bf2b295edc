"""The paper's seven baselines, compact.

Each has our embedding layer, effects, overlap features, slot bias, head and training recipe, and differs
only in the vectors that it adds for the head. Those that model no history get its mean.
"""

import math

import torch
from torch import Tensor, nn

from mirec.bundle.description import Architecture
from mirec.features.encoder import Encoder
from models.network.batch import Batch
from models.network.embedding import EmbeddedBatch
from models.network.model import Network
from models.network.pcr import MASKED, Head, Interest, Lists, SelfAttention, softmax


class Baseline(Network):
    """`vectors` gives a summary of the history and `list_vectors` more, each [pages, targets, embedding]."""

    list_vectors = 0

    def __init__(self, encoder: Encoder, sizes: Architecture) -> None:
        super().__init__(encoder, sizes)
        self.other_inputs = self.list_vectors * sizes.embedding + self.embedding.match_width
        self.head = Head(sizes, self.other_inputs, self.schema.outputs)
        self.build(sizes.embedding)

    def build(self, size: int) -> None:
        """Make the model's own layers."""

    def vectors(self, embedded: EmbeddedBatch, batch: Batch) -> list[Tensor]:
        return [mean_history(embedded, batch)]

    def forward(self, batch: Batch) -> Tensor:
        embedded = self.embedding(batch)
        correction = self.head(
            embedded.viewer, embedded.targets, *self.vectors(embedded, batch), embedded.match
        )
        outputs: Tensor = embedded.prior + correction + self.slot_bias[batch.slots]
        return outputs[None]


class Din(Baseline):
    """Target attention over the history."""

    def build(self, size: int) -> None:
        self.interest = Interest(size, self.sizes.interest_hidden)

    def vectors(self, embedded: EmbeddedBatch, batch: Batch) -> list[Tensor]:
        return [self.interest(embedded.history, batch.history.mask, embedded.targets)]


class Dien(Baseline):
    """A GRU over the history, then one whose update gate is scaled by attention to the target.

    The auxiliary loss is left out: it needs the items that were not clicked, which a history lacks.
    """

    def build(self, size: int) -> None:
        self.extractor = nn.GRU(size, size, batch_first=True)
        self.attention = nn.Linear(size, size, bias=False)
        self.from_input, self.from_state = nn.Linear(size, 3 * size), nn.Linear(size, 3 * size, bias=False)

    def vectors(self, embedded: EmbeddedBatch, batch: Batch) -> list[Tensor]:
        interests, mask = self.extractor(embedded.history)[0], batch.history.mask
        attention = softmax(self.attention(embedded.targets) @ interests.mT + ~mask[:, None] * MASKED)
        state, finished = torch.zeros_like(embedded.targets), []
        steps = zip(
            self.from_input(interests).unbind(1), attention.unbind(2), mask.sum(0).tolist(), strict=True
        )
        # Pages come by length of history, so those that go on are always the last.
        for inputs, weight, going_on in steps:
            done, state = torch.split(state, [len(state) - going_on, going_on])
            finished.append(done)
            own = slice(len(inputs) - going_on, None)
            (reset, update, new), recurrent = (
                inputs[own, None].chunk(3, -1),
                self.from_state(state).chunk(3, -1),
            )
            new = (new + (reset + recurrent[0]).sigmoid() * recurrent[2]).tanh()
            state = torch.lerp(state, new, (update + recurrent[1]).sigmoid() * weight[own, :, None])
        return [torch.cat([*finished, state])]


class Dlcm(Baseline):
    """A GRU up the initial ranking, whose last state is the local context."""

    list_vectors = 2

    def build(self, size: int) -> None:
        self.gru, self.context = nn.GRU(size, size, batch_first=True), nn.Linear(size, size)

    def vectors(self, embedded: EmbeddedBatch, batch: Batch) -> list[Tensor]:
        order = initial_order(batch).flip(1)
        outputs = self.gru(pick(embedded.lists * batch.lists.mask[..., None], order))[0]
        own = at_targets(pick(outputs, order.argsort(1)), batch)
        return [mean_history(embedded, batch), own, own * self.context(outputs[:, -1:]).tanh()]


class Transformer(nn.Module):
    def __init__(self, size: int, heads: int) -> None:
        super().__init__()
        self.attention, self.norms = (
            SelfAttention(size, heads),
            nn.ModuleList(nn.LayerNorm(size) for _ in range(2)),
        )
        self.feed_forward = nn.Sequential(nn.Linear(size, 2 * size), nn.ReLU(), nn.Linear(2 * size, size))

    def forward(self, inputs: Tensor, mask: Tensor) -> Tensor:
        inputs = inputs + self.attention(self.norms[0](inputs), mask)
        outputs: Tensor = inputs + self.feed_forward(self.norms[1](inputs))
        return outputs


class Prm(Baseline):
    """A Transformer over the initial ranking, with positions and a personalised vector."""

    list_vectors = 1

    def build(self, size: int) -> None:
        self.personal, self.transformer = nn.Linear(2 * size, size), Transformer(size, self.sizes.heads)
        self.positions = nn.Embedding(256, size)
        nn.init.zeros_(self.positions.weight)

    def inputs(self, embedded: EmbeddedBatch, batch: Batch) -> Tensor:
        user = torch.cat([embedded.viewer, mean_history(embedded, batch)[:, 0]], 1)
        personal = embedded.lists * self.personal(user)[:, None]
        inputs: Tensor = embedded.lists + personal + self.positions(initial_order(batch).argsort(1))
        return inputs

    def vectors(self, embedded: EmbeddedBatch, batch: Batch) -> list[Tensor]:
        encoded = self.transformer(self.inputs(embedded, batch), ~batch.lists.mask[:, None] * MASKED)
        return [mean_history(embedded, batch), at_targets(encoded, batch)]


class Pear(Prm):
    """Self-attention over the history, then attention over the history and the list merged."""

    def build(self, size: int) -> None:
        super().build(size)
        self.behaviours = SelfAttention(size, self.sizes.heads)

    def vectors(self, embedded: EmbeddedBatch, batch: Batch) -> list[Tensor]:
        history = embedded.history + self.behaviours(embedded.history, ~batch.history.mask[:, None] * MASKED)
        merged = torch.cat([self.inputs(embedded, batch), history], 1)
        present = torch.cat([batch.lists.mask, batch.history.mask], 1)
        return [
            mean_history(embedded, batch),
            at_targets(self.transformer(merged, ~present[:, None] * MASKED), batch),
        ]


class StarHead(Head):
    """Each layer's weights are the shared ones times the channel's own, after a scaling by channel."""

    # [pages, targets]: set before each call.
    channels: Tensor

    def __init__(self, sizes: Architecture, other_inputs: int, outputs: int, channels: int) -> None:
        super().__init__(sizes, other_inputs, outputs)
        layers = self.first, self.second
        # Stored as the difference from one, which weight decay then pulls towards.
        self.scales = nn.Parameter(torch.zeros(channels, self.first.in_features))
        self.factors = nn.ParameterList(torch.zeros(channels, *layer.weight.shape) for layer in layers)
        self.biases = nn.ParameterList(torch.zeros(channels, layer.out_features) for layer in layers)

    def hidden(self, inputs: Tensor) -> Tensor:
        channels = self.channels.flatten()
        order, sizes = channels.argsort(stable=True), channels.bincount(minlength=len(self.scales)).tolist()
        scaled = inputs.flatten(0, 1) * (1 + nn.functional.embedding(channels, self.scales))
        parts = torch.split(scaled.index_select(0, order), sizes)
        for layer, factors, biases in zip((self.first, self.second), self.factors, self.biases, strict=True):
            own = zip(parts, layer.weight * (1 + factors), layer.bias + biases, strict=True)
            parts = tuple(nn.functional.linear(part, weight, bias).relu() for part, weight, bias in own)
        return torch.cat(parts).index_select(0, order.argsort()).view(*inputs.shape[:2], -1)


class Star(Baseline):
    head: StarHead

    def build(self, size: int) -> None:
        self.head = StarHead(
            self.sizes, self.other_inputs, self.schema.outputs, 1 + len(self.schema.channels)
        )

    def forward(self, batch: Batch) -> Tensor:
        self.head.channels = batch.candidate_channels[batch.targets.at]
        return super().forward(batch)


class Dhanr(Baseline):
    """Self-attention among a channel's items, pooled by attention, then self-attention among channels."""

    list_vectors = 2

    def build(self, size: int) -> None:
        self.items, self.channels = Transformer(size, self.sizes.heads), Transformer(size, self.sizes.heads)
        self.pooling = nn.Linear(size, size)

    def vectors(self, embedded: EmbeddedBatch, batch: Batch) -> list[Tensor]:
        lists = Lists.from_groups(batch.list_groups)
        items = self.items(embedded.lists, lists.apart)
        relevance = self.pooling(embedded.viewer)[:, None] @ items.mT / math.sqrt(items.shape[-1])
        channels = self.channels(
            softmax(relevance + (lists.means == 0) * MASKED) @ items, lists.absent[:, None]
        )
        own_channel = pick(channels, batch.list_groups.clamp(min=0))
        return [mean_history(embedded, batch), at_targets(items, batch), at_targets(own_channel, batch)]


def mean_history(embedded: EmbeddedBatch, batch: Batch) -> Tensor:
    """Over the root of its length, as in Eq. 14, so that the length is not lost."""
    root = batch.history.mask.sum(1).clamp(min=1).sqrt()[:, None, None]
    return (embedded.history.sum(1, keepdim=True) / root).expand_as(embedded.targets)


def initial_order(batch: Batch) -> Tensor:
    """[pages, listed]: best first, by the item's effects and the upstream's score."""
    merit = batch.items.effects[:, :-1, 0].sum(1)[batch.candidate_items] + batch.upstream[:, 0]
    return merit[batch.lists.at].masked_fill(~batch.lists.mask, MASKED).argsort(dim=1, descending=True)


def at_targets(listed: Tensor, batch: Batch) -> Tensor:
    """No channel of these data sets offers more than the list's context, so every target is listed."""
    return pick(listed, (batch.targets.at - batch.lists.at[:, :1]) * batch.targets.mask)


def pick(rows: Tensor, at: Tensor) -> Tensor:
    return rows.gather(1, at[..., None].expand(-1, -1, rows.shape[-1]))


BASELINES = {"DIN": Din, "DIEN": Dien, "DLCM": Dlcm, "PRM": Prm, "PEAR": Pear, "STAR": Star, "DHANR": Dhanr}
