"""PCR, the Personalized Cross-Channel Ranking model (Eq. 13 to 18).

Its layers, and the paper's symbols for their results:

    intra_channel   V_l   each channel's list after self-attention
    interest        V_U   the user's history, summarised for each target
    evolution       H_s   each channel's list combined with V_U, as one vector per channel and target
    inter_channel   V_L   all channels, summarised for each target
    head                  the outputs

All of a page's lists are concatenated in one row, [pages, listed], and masks keep the channels apart. Padding
each channel to the longest would cost several times as much on pages with many small channels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from mirec.bundle.description import Architecture
from models.network.batch import PageBatch
from models.network.embedding import EmbeddedBatch

# Added to an attention score to mask it. It is finite because the softmax of a row of only −∞ is NaN.
MASKED = -1e4
# The initial weight of each dimension in `Head`'s dot products.
_INITIAL_DOT_WEIGHT = 0.3
# `Interest` splits a batch into this many chunks, and pads each only to its own longest history.
_HISTORY_CHUNKS = 3
# On a CPU, torch's softmax over the last axis is several times slower for rows shorter than this.
_MIN_FAST_SOFTMAX_LENGTH = 16


class Lists(NamedTuple):
    """The masks and weights that separate the channels in a page's concatenated lists."""

    # [pages, listed, listed]: 0 between items of one channel, MASKED elsewhere.
    same_channel_mask: Tensor
    # [pages, channels, listed]: multiplying by this takes the mean of each channel's list.
    means: Tensor
    # [pages, channels]: 0 for the page's channels, MASKED for padding.
    empty_channel_mask: Tensor

    @classmethod
    def from_groups(cls, groups: Tensor) -> "Lists":
        """groups: [pages, listed], each item's channel within its page, as in `PageBatch.list_groups`."""
        members = groups[:, None] == torch.arange(int(groups.max()) + 1, device=groups.device)[:, None]
        sizes = members.sum(-1, keepdim=True)
        same_channel_mask = (groups[:, None] != groups[..., None]) * MASKED
        return cls(same_channel_mask, members / sizes.clamp(min=1), (sizes[..., 0] == 0) * MASKED)


class SelfAttention(nn.Module):
    """Multi-head self-attention, Eq. 13.

    Each head's query and key weights (W_Q W_K) are multiplied together first, as are its value and output
    weights (W_V W_O). The inputs themselves then serve as every head's keys and values, which avoids the
    copies needed to split them into heads.
    """

    def __init__(self, size: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key, self.value, self.output = (nn.Linear(size, size, bias=False) for _ in range(4))

    def forward(self, inputs: Tensor, mask: Tensor) -> Tensor:
        """inputs, result: [..., length, embedding]. mask: [..., 1 or length, length], added to the scores."""
        return self.mix(self.weights(inputs, mask), inputs)

    def weights(self, inputs: Tensor, mask: Tensor) -> Tensor:
        """The attention weights, [..., length, heads, length]."""
        size = inputs.shape[-1]
        query, key = (layer.weight.view(self.heads, -1, size) for layer in (self.query, self.key))
        query_key = (key.mT @ query).flatten(0, 1) / math.sqrt(size / self.heads)
        queries = functional.linear(inputs, query_key).view(*inputs.shape[:-2], -1, size)
        return softmax(torch.unflatten(queries @ inputs.mT, -2, (-1, self.heads)) + mask.unsqueeze(-2))

    def mix(self, weights: Tensor, inputs: Tensor) -> Tensor:
        """Apply attention weights, [..., queries, heads, length]. Result: [..., queries, embedding]."""
        size = inputs.shape[-1]
        value, output = (w.reshape(self.heads, -1, size) for w in (self.value.weight, self.output.weight.T))
        mixed = (weights.flatten(-3, -2) @ inputs).view(*weights.shape[:-2], -1)
        return mixed @ (value.mT @ output).flatten(0, 1)


class Interest(nn.Module):
    """V_U, Eq. 14: a weighted sum of the user's history, with different weights for each target.

        V_U = Σ A(b, e) b / √(history length)

    b is a behaviour, e is the target, and A is a network with one hidden layer over [b, e, b ⊙ e].
    """

    def __init__(self, size: int, hidden: int) -> None:
        super().__init__()
        self.hidden = nn.Linear(3 * size, hidden)
        self.weight = nn.Linear(hidden, 1)
        # V_U starts out close to plain pooling, which is useful from the first step.
        nn.init.normal_(self.weight.weight, std=0.04)
        nn.init.constant_(self.weight.bias, 0.3)

    def forward(self, history: Tensor, mask: Tensor, targets: Tensor) -> Tensor:
        """V_U, [pages, targets, embedding].

        A batch is sorted by history length, so processing it in chunks leaves little padding in each.
        """
        parts = []
        for behaviours, lengths, chunk_targets in zip(
            *(t.chunk(_HISTORY_CHUNKS) for t in (history, mask.sum(1), targets)), strict=True
        ):
            lengths = lengths.clamp(min=1)
            behaviours = behaviours[:, : int(lengths.max())]
            parts.append(
                self._activations(behaviours, chunk_targets) @ behaviours / lengths.sqrt()[:, None, None]
            )
        return torch.cat(parts)

    def _activations(self, history: Tensor, targets: Tensor) -> Tensor:
        """A(b, e) for all pairs, [pages, targets, behaviours].

        Before its ReLU, a hidden unit is linear in the target for a fixed behaviour, and the other way round.
        Folding the shorter axis into the weights avoids building a [targets, behaviours, 3 × embedding]
        tensor.
        """
        w_behaviour, w_target, w_product = self.hidden.weight.chunk(3, dim=1)
        fewer_targets = targets.shape[1] < history.shape[1]
        shorter, w_shorter, longer, w_longer = (
            (targets, w_target, history, w_behaviour)
            if fewer_targets
            else (history, w_behaviour, targets, w_target)
        )
        slopes = torch.addcmul(w_longer[:, None], shorter[:, None], w_product[:, None]).flatten(1, 2)
        offsets = functional.linear(shorter, w_shorter, self.hidden.bias).mT.flatten(1)[..., None]
        hidden = torch.baddbmm(offsets, slopes, longer.mT).relu_().view(len(shorter), len(w_product), -1)
        weights = (self.weight.weight.expand(len(shorter), 1, -1) @ hidden + self.weight.bias).view(
            *shorter.shape[:2], -1
        )
        return weights if fewer_targets else weights.mT


class Evolution(nn.Module):
    """The interest-aware evolution layer: H_s of Eq. 15, averaged over each channel's list.

    Each listed item is a query that attends over its own list and over V_U. Only V_U depends on the target,
    so the attention over the list is computed once, and each target then needs only

        a = sigmoid(query · key(V_U) − log-sum-exp of the query's scores over the list)
        result = (1 − a) × attention over the list + a × value(V_U)
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        self.query, self.interest_key, self.interest_value, self.list_key, self.list_value = (
            nn.Linear(size, size, bias=False) for _ in range(5)
        )

    def forward(self, encoded: Tensor, lists: Lists, interest: Tensor) -> Tensor:
        """H_s, [pages, targets, channels, embedding].

        encoded: V_l, [pages, listed, embedding]. interest: V_U, [pages, targets, embedding].
        """
        queries = self.query(encoded) / math.sqrt(encoded.shape[-1])
        scores = queries @ self.list_key(encoded).mT + lists.same_channel_mask
        attended = softmax(scores) @ self.list_value(encoded)
        # 1 − a, [pages, targets, listed].
        list_share = (scores.logsumexp(-1)[:, None] - self.interest_key(interest) @ queries.mT).sigmoid()
        shares = list_share[:, :, None] * lists.means[:, None]
        from_lists = (shares.flatten(1, 2) @ attended).unflatten(1, shares.shape[1:3])
        evolved: Tensor = from_lists + (1 - shares.sum(-1, True)) * self.interest_value(interest)[:, :, None]
        return evolved


class InterChannel(nn.Module):
    """V_L, Eq. 16 and 17: self-attention between the channels, then a weighted sum of them for each target.

    The same MLP computes every channel's weight, so the layer works with any number of channels.
    """

    def __init__(self, size: int, heads: int, hidden: int) -> None:
        super().__init__()
        self.gate_channel = nn.Linear(size, hidden, bias=False)
        self.gate_target = nn.Linear(size, hidden)
        self.gate = nn.Linear(hidden, 1, bias=False)
        self.attention = SelfAttention(size, heads)

    def forward(self, evolved: Tensor, empty_channel_mask: Tensor, targets: Tensor) -> Tensor:
        """V_L, [pages, targets, embedding]. evolved: H_s. empty_channel_mask: `Lists.empty_channel_mask`.

        The weighted sum is applied to the rows of the attention weights, which leaves only one row to mix.
        """
        mask = empty_channel_mask[:, None, None]
        hidden = (self.gate_channel(evolved) + self.gate_target(targets)[:, :, None]).relu()
        importance = softmax(self.gate(hidden).mT + mask)
        weights = (importance.mT[..., None] * self.attention.weights(evolved, mask)).sum(-3, keepdim=True)
        return self.attention.mix(weights, evolved)[:, :, 0]


class Head(nn.Module):
    """The output layer: the MLP of Eq. 18, plus weighted dot products of the target with the viewer and V_U.

    The MLP's output starts at zero. The dot products are there because an MLP alone takes many epochs to
    learn that two embeddings should agree.
    """

    def __init__(self, sizes: Architecture, other_inputs: int, outputs: int) -> None:
        super().__init__()
        size = sizes.embedding
        hidden = sizes.pcr_hidden
        # The five vectors are the viewer, the target, V_U and the two products.
        self.first = nn.Linear(5 * size + other_inputs, hidden[0])
        self.second = nn.Linear(*hidden)
        self.last, self.direct = (nn.Linear(inputs, outputs, bias=False) for inputs in (hidden[1], 2 * size))
        nn.init.zeros_(self.last.weight)
        nn.init.constant_(self.direct.weight, _INITIAL_DOT_WEIGHT)

    def forward(self, viewer: Tensor, targets: Tensor, interest: Tensor, *others: Tensor) -> Tensor:
        """The outputs, [pages, targets, outputs].

        viewer: [pages, embedding]. The other inputs: [pages, targets, ...].
        """
        viewer = viewer[:, None].expand_as(targets)
        products = torch.cat([viewer * targets, interest * targets], -1)
        hidden = self.hidden(torch.cat([viewer, targets, products, interest, *others], -1))
        outputs: Tensor = self.last(hidden) + self.direct(products)
        return outputs

    def hidden(self, inputs: Tensor) -> Tensor:
        return torch.relu(self.second(self.first(inputs).relu()))


class Pcr(nn.Module):
    """The whole of PCR. Its head's result is a correction to the embedding layer's linear model."""

    def __init__(self, sizes: Architecture, match_width: int, outputs: int, *, has_lists: bool) -> None:
        super().__init__()
        size = sizes.embedding
        self.has_lists = has_lists
        self.intra_channel = SelfAttention(size, sizes.heads)
        self.interest = Interest(size, sizes.interest_hidden)
        self.evolution = Evolution(size)
        self.inter_channel = InterChannel(size, sizes.heads, sizes.gate_hidden)
        self.head = Head(sizes, size + match_width, outputs)

    def forward(self, embedded: EmbeddedBatch, batch: PageBatch) -> tuple[Tensor, Tensor]:
        """The outputs, [pages, targets, outputs], and V_L, [pages, targets, embedding]."""
        targets = embedded.targets
        interest = self.interest(embedded.history, batch.history.mask, targets)
        # V_L stays zero if the logs have one item per page. The list would be just the target, and the model
        # would learn to rely on that.
        channel_summary = torch.zeros_like(targets)
        if self.has_lists:
            lists = Lists.from_groups(batch.list_groups)
            evolved = self.evolution(
                self.intra_channel(embedded.lists, lists.same_channel_mask), lists, interest
            )
            channel_summary = self.inter_channel(evolved, lists.empty_channel_mask, targets)
        correction = self.head(embedded.viewer, targets, interest, channel_summary, embedded.match)
        return embedded.prior + correction, channel_summary


def softmax(scores: Tensor) -> Tensor:
    """Softmax over the last axis. A short axis is moved to the front first, which is faster on a CPU."""
    if scores.shape[-1] >= _MIN_FAST_SOFTMAX_LENGTH:
        return scores.softmax(-1)
    return scores.movedim(-1, 0).softmax(0).movedim(0, -1)
